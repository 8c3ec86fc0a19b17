/** From the config to a size for everything. It needs only shapes, so what cannot be reached is refused up front. */
import { ConfigError, UnsupportedError } from "../../core/errors.js";
import { blocksAndHead, type LanguageModel, partOf } from "../../model/language-model.js";
import type { AttentionSpec, MoeSpec } from "../../model/sub-block.js";
import type { PlanContext } from "../mode.js";
import { requireUnquantized } from "../unquantized.js";
import { combineRules, type WidthRule } from "../width-rule.js";
import type { PruneConfig, Size } from "./config.js";
import { linearPlaces } from "./linear.js";
import { type Dimension, isKept, type LayerSizes, sizesOf, withLinear } from "./outline.js";

export interface Targets {
  layers: LayerSizes[];
  hiddenSize: number;
  /** How many of each are to stay. Which ones is for their importance to decide. */
  keep: { layers?: number; attention?: number; ffn?: number };
  notes: string[];
}

const upTo = (count: number): number[] => Array.from({ length: count }, (_, index) => index + 1);

const removes = (value: PruneConfig["heads"], layer: number): boolean => Array.isArray(value) && value[layer] === 0;

function describeSizes(sizes: readonly number[]): string {
  const step = sizes[1] - sizes[0];
  if (sizes.length <= 8 || sizes.some((size, i) => size !== sizes[0] + i * step)) return sizes.join(", ");
  return `${sizes[0]} to ${sizes.at(-1)}${step > 1 ? ` in steps of ${step}` : ""}`;
}

interface Choice {
  key: string;
  wanted: Size;
  current: number;
  /** The sizes that the architecture allows, rising. */
  possible: readonly number[];
  /** Why only those. */
  reason?: string;
  /** What later modes need of the width, and how wide one unit is. */
  rule?: WidthRule & { unit: number };
}

/** A count must be possible, and a percentage takes the nearest size that is. Later modes may narrow the choice. */
function choose({ key, wanted, current, possible, reason = "", rule }: Choice, notes: Set<string>): number {
  const exact = typeof wanted === "number" ? wanted : (current * Number.parseFloat(wanted)) / 100;
  if (typeof wanted === "number" ? !possible.includes(exact) : exact <= 0 || exact > Math.max(...possible.slice(-1))) {
    const remedy =
      possible.length > 0 ? `It can be ${describeSizes(possible)}.` : "None is left, so leave the key out.";
    throw new ConfigError(`prune.${key} cannot be ${wanted} where the model has ${current}${reason}. ${remedy}`);
  }
  if (exact === current) return current;
  const multiples = (of: number): number[] => possible.filter((size) => (size * (rule?.unit ?? 1)) % of === 0);
  const isAsAsked = (size: number): boolean => Math.sign(size - current) === Math.sign(exact - current);
  const needs = [typeof wanted === "number" ? undefined : rule?.preferred, rule?.required, 1];
  const multiple = needs.find((of) => of && multiples(of).some(isAsAsked)) ?? 1;
  const candidates = multiples(multiple).filter(isAsAsked);
  const size = candidates.reduce(
    (best, next) => (Math.abs(next - exact) < Math.abs(best - exact) ? next : best),
    candidates[0] ?? current,
  );
  if (size !== exact) {
    const asked = typeof wanted === "number" ? wanted : `${wanted} of ${current}`;
    const why = multiple > 1 ? `, as a later mode works in groups of ${multiple}` : "";
    notes.add(`prune.${key}: ${asked} is rounded to ${size}${why}.`);
  }
  return size;
}

/** Each layer's wish. One count for layers that differ caps the larger ones, and leaves the others. */
function wishes(
  key: string,
  value: PruneConfig["heads"],
  current: readonly number[],
  grows = false,
): (Size | undefined)[] {
  if (!Array.isArray(value)) {
    const caps = typeof value === "number" && !grows && value <= Math.max(...current);
    if (value === 0)
      throw new ConfigError(`prune.${key}=0 would remove every such sub-block. Give a list, with 0 for some layers.`);
    return current.map((size) => (size === 0 ? undefined : caps ? Math.min(size, value) : value));
  }
  if (value.length !== current.length) {
    throw new ConfigError(
      `prune.${key} lists ${value.length} sizes, and the model has ${current.length} layers. Give one for each; null keeps a layer.`,
    );
  }
  const absent = value.findIndex((size, layer) => size && current[layer] === 0);
  if (absent >= 0)
    throw new ConfigError(`prune.${key} gives layer ${absent} a size, but it has no such sub-block. Give it null.`);
  return value.map((size) => size ?? undefined);
}

function attentionSizes(
  { heads, kvHeads, headDim }: AttentionSpec,
  wanted: { heads?: Size; kvHeads?: Size },
  init: PruneConfig["kv_init"],
  widths: WidthRule,
  notes: Set<string>,
): Pick<LayerSizes, "heads" | "kvHeads"> {
  const group = heads / kvHeads;
  const drops = init === "DropGroups";
  const divides = (count: number): boolean =>
    init === "Degrouping" ? count % kvHeads === 0 && heads % count === 0 : kvHeads % count === 0;
  const possible = drops ? upTo(kvHeads) : init === "CopyAsIs" ? [kvHeads] : upTo(heads).filter(divides);
  const { required } = widths;
  const kv = choose(
    {
      key: "kv_heads",
      wanted: wanted.kvHeads ?? kvHeads,
      current: kvHeads,
      possible,
      reason: drops ? "" : `, with kv_init=${init}`,
      rule: drops && wanted.heads === undefined ? { required, preferred: required, unit: group * headDim } : undefined,
    },
    notes,
  );
  const most = drops ? kv * group : heads;
  if (wanted.heads === undefined) return { heads: most, kvHeads: kv };
  if (init === "PruneKVHeads")
    throw new ConfigError("kv_init=PruneKVHeads keeps every query head. Leave prune.heads out.");
  const choice = {
    key: "heads",
    wanted: wanted.heads,
    current: heads,
    possible: upTo(most / kv).map((each) => each * kv),
    reason: `, since ${kv} KV heads share them equally`,
    rule: { required, preferred: required, unit: headDim },
  };
  return { heads: choose(choice, notes), kvHeads: kv };
}

/** Experts are narrowed in one way only. */
function requireDefaultsForExperts(config: PruneConfig): void {
  const usual = { importance: "hessian", ffn_init: "PruneByActivationsLog", scale_pruned_weights: false } as const;
  const key = (Object.keys(usual) as (keyof typeof usual)[]).find((own) => config[own] !== usual[own]);
  if (!key) return;
  throw new UnsupportedError(
    `prune.ffn_size cannot narrow experts with prune.${key}=${config[key]}. Leave that key out, or cut prune.experts instead.`,
  );
}

function expertCount({ experts, perToken }: MoeSpec, wanted: Size | undefined, notes: Set<string>): number {
  const [possible, reason] = [upTo(experts).slice(perToken - 1), `, of which each token takes ${perToken}`];
  return choose({ key: "experts", wanted: wanted ?? experts, current: experts, possible, reason }, notes);
}

export function resolveTargets(
  model: LanguageModel,
  config: PruneConfig,
  context: Pick<PlanContext, "widthRule">,
): Targets {
  requireUnquantized(model, config.hidden_size !== undefined);
  const notes = new Set<string>();
  const current = sizesOf(model);
  const of = (key: Dimension): number[] => current.map((sizes) => sizes[key]);
  const ffn = wishes("ffn_size", config.ffn_size, of("ffn"));
  const heads = wishes("heads", config.heads, of("heads"));
  const kvHeads = wishes("kv_heads", config.kv_heads, of("kvHeads"), config.kv_init === "Degrouping");
  const counts = current.map((sizes) => sizes.experts ?? 0);
  if (config.experts !== undefined && !counts.some(Boolean))
    throw new ConfigError("prune.experts is given, but this model has no experts. Use prune.ffn_size.");
  const experts = wishes("experts", config.experts, counts);
  const dropped = config.drop_layers ?? [];
  const outside = dropped.find((layer) => layer >= current.length);
  if (outside !== undefined)
    throw new ConfigError(`prune.drop_layers has ${outside}. The layers are 0 to ${current.length - 1}.`);

  const replaced = linearPlaces(model, config);
  const layers = model.blocks.map((block, layer): LayerSizes => {
    const sizes = { heads: 0, kvHeads: 0, ffn: 0, experts: 0, mamba: false };
    if (dropped.includes(layer)) return withLinear(sizes, []);
    const rule = (name: string): WidthRule => context.widthRule(model, block.prefix + name);
    const attention = partOf(block, "attention");
    if (attention && heads[layer] !== 0 && kvHeads[layer] !== 0) {
      const wanted = { heads: heads[layer], kvHeads: kvHeads[layer] };
      Object.assign(
        sizes,
        attentionSizes(attention.spec, wanted, config.kv_init, rule(attention.sites[1].layers[0]), notes),
      );
    }
    sizes.mamba =
      partOf(block, "mamba") !== undefined && !removes(config.heads, layer) && !removes(config.kv_heads, layer);
    const moe = partOf(block, "moe");
    const part = partOf(block, "ffn") ?? moe;
    if (part && ffn[layer] !== 0 && !(moe && experts[layer] === 0)) {
      const { width } = part.spec;
      const copies = config.ffn_init === "CopyAsIs";
      const limits = copies ? { possible: [width], reason: ", with ffn_init=CopyAsIs" } : { possible: upTo(width) };
      const choice = { key: "ffn_size", wanted: ffn[layer] ?? width, current: width, ...limits };
      sizes.ffn = choose({ ...choice, rule: { ...rule(part.sites[1].layers[0]), unit: 1 } }, notes);
      if (moe) sizes.experts = expertCount(moe.spec, experts[layer], notes);
      if (moe && sizes.ffn < width) {
        requireDefaultsForExperts(config);
        requireUnquantized({ ...model, blocks: [block] }, true);
      }
    }
    return withLinear(sizes, replaced[layer]);
  });
  const left = layers.filter(isKept).length;
  if (left === 0) throw new ConfigError("This would prune every layer away. Keep at least one.");

  const count = (key: string, wanted: Size | undefined, total: number, most: number): number | undefined =>
    wanted === undefined ? undefined : choose({ key, wanted, current: total, possible: upTo(most) }, notes);
  const depth = count("depth", config.depth, current.length, left);
  const subBlocks = (key: "attention_layers" | "ffn_layers", size: Dimension): number | undefined =>
    count(
      key,
      config[key],
      of(size).filter(Boolean).length,
      Math.min(depth ?? left, layers.filter((sizes) => sizes[size]).length),
    );
  const keep = {
    layers: depth,
    attention: subBlocks("attention_layers", "heads"),
    ffn: subBlocks("ffn_layers", "ffn"),
  };
  const hybrid = current.some(({ mamba }) => mamba);
  if (hybrid && depth && (keep.attention || keep.ffn)) {
    throw new ConfigError(
      "Each layer of this model is one sub-block, so prune.attention_layers and ffn_layers set its depth. Leave prune.depth out.",
    );
  }
  if (!hybrid && keep.attention && keep.ffn) {
    const [least, most] = [Math.max(keep.attention, keep.ffn), Math.min(left, keep.attention + keep.ffn)];
    if (depth && depth > most) {
      throw new ConfigError(
        `prune.depth cannot be ${depth} with ${keep.attention} attention and ${keep.ffn} FFN sub-blocks, as every ` +
          `layer needs one. It can be ${describeSizes(upTo(most).slice(least - 1))}.`,
      );
    }
    if (!depth && least < most) {
      notes.add(
        `prune will leave ${least} to ${most} layers, as one that loses both sub-blocks is dropped. ` +
          `The plan is for ${least}; prune.depth fixes the number.`,
      );
    }
  }

  const { hiddenSize: width } = model.head.spec;
  const readers = blocksAndHead(model).flatMap(({ prefix, parts }) =>
    parts.flatMap(({ sites }) => sites[0].layers.map((name) => prefix + name)),
  );
  const rules = config.hidden_size ? readers.map((name) => context.widthRule(model, name)) : [];
  const rule = { ...combineRules(rules), unit: 1 };
  const hiddenSize = choose(
    { key: "hidden_size", wanted: config.hidden_size ?? width, current: width, possible: upTo(width), rule },
    notes,
  );
  return { layers, hiddenSize, keep, notes: [...notes] };
}
