/** What each sub-block may become. It follows from shapes alone. */
import { ConfigError, UnsupportedError } from "../../core/errors.js";
import type { LanguageModel } from "../../model/language-model.js";
import {
  closingSite,
  counterpart,
  LINEAR_MODULES,
  linearSpec,
  makeSubBlock,
  ROLES,
  type Role,
  roleOf,
  type SubBlock,
  type SubBlockSpec,
} from "../../model/sub-block.js";
import { type Encoding, placeholder } from "../../model/weight.js";
import { codecOf } from "../../tensor/codecs/index.js";
import type { PlanContext } from "../mode.js";
import type { Formats } from "../quantize/formats.js";
import { FLOAT_PRECISION, type Precision, type PuzzletronConfig } from "./config.js";
import { distinct, type Precisions } from "./precisions.js";

/** One sub-block of the teacher, and what is tried in its place. */
export interface Slot {
  readonly layer: number;
  readonly prefix: string;
  readonly part: SubBlock;
  /** The teacher's own first, and the others falling. 0 is the no-op. */
  readonly sizes: readonly Size[];
  /** For each precision, the format of each linear layer that it quantizes, in any candidate. */
  readonly formats: Precisions;
}

/** An FFN's width, a count of experts, KV heads or Mamba heads, or the linear replacement. */
export type Size = number | "linear";

export interface Candidate {
  readonly size: Size;
  readonly precision: Precision;
  /** With no values. Undefined for the no-op. */
  readonly part?: SubBlock;
}

export type SpaceContext = Pick<PlanContext, "widthRule" | "holds" | "savedBytes">;

/** By default, FFN widths and counts of experts go in eighths. */
const FFN_STEPS = 8;

export function sizeOfPart({ spec }: SubBlock): Size {
  if (spec.kind === "moe") return spec.experts;
  if (spec.kind === "mamba") return spec.heads;
  return spec.kind === "attention" ? spec.kvHeads : spec.kind === "ffn" ? spec.width : "linear";
}

/** KV heads go with their query heads. */
function resized(spec: SubBlockSpec, size: Size): SubBlockSpec {
  if (size === "linear") return linearSpec(roleOf(spec) as Role, spec);
  if (spec.kind === "attention") return { ...spec, kvHeads: size, heads: (size * spec.heads) / spec.kvHeads };
  if (spec.kind === "moe") return { ...spec, experts: size };
  return spec.kind === "ffn" ? { ...spec, width: size } : spec;
}

/** With no values. */
function reshaped(part: SubBlock, size: Size, formats: Formats = {}): SubBlock {
  return makeSubBlock(resized(part.spec, size), (name, shape) =>
    placeholder(shape, formats[name.replace(/\.weight$/, "")] ?? counterpart(part, name).encoding),
  );
}

/** The places in which every export can hold a linear replacement. */
function linearRolesHeld(model: LanguageModel, { holds }: SpaceContext): Role[] {
  return ROLES.filter((role) => {
    const blocks = model.blocks.map((block) => ({
      ...block,
      parts: block.parts.map((part) => (roleOf(part.spec) === role ? reshaped(part, "linear") : part)),
    }));
    return holds({ ...model, blocks });
  });
}

/** What an encoding needs a layer's inputs to be a multiple of. */
function inputMultiple(encoding: Encoding | undefined): number {
  if (!encoding || encoding.kind === "float") return 1;
  return Math.max(encoding.groupSize ?? 1, codecOf(encoding).block?.(encoding).inputs ?? 1);
}

/** The sizes that any precision can take, falling. */
function offered(groupSizes: readonly number[], sizesFor: (groupSize: number) => number[]): number[] {
  return [...new Set(groupSizes.flatMap(sizesFor))].sort((a, b) => b - a);
}

export function slotsOf(
  model: LanguageModel,
  config: PuzzletronConfig,
  precisions: Precisions,
  context: SpaceContext,
): Slot[] {
  const assigned = [...precisions];
  const reshapes = config.search?.includes("shape") !== false;
  const replaceable = reshapes && config.linear ? linearRolesHeld(model, context) : [];
  const slots = model.blocks.flatMap(({ prefix, parts }, layer) =>
    parts.map((part): Slot => {
      const role = roleOf(part.spec) as Role;
      const layers = part.sites.flatMap((site) => site.layers);
      // A linear replacement reads what the first layer reads, so the same groups fit it.
      const like = {
        [LINEAR_MODULES[role].layer]: layers[0],
        ...Object.fromEntries(layers.map((name) => [name, name])),
      };
      const own = (all: Formats): Formats =>
        Object.fromEntries(
          Object.entries(like).flatMap(([name, source]) =>
            all[prefix + source] ? [[name, all[prefix + source]]] : [],
          ),
        );
      const writer = prefix + closingSite(part).layers[0];
      const groupSizes = assigned.map(([, all]) => inputMultiple(all[writer]));
      const { required, preferred } = context.widthRule(model, writer);
      const sizes = [
        sizeOfPart(part),
        ...(reshapes
          ? offered(groupSizes, (groupSize) => smallerSizes(part, config, [groupSize, required], preferred))
          : []),
      ];
      // The first layer always stays, so that there is a model left whatever the budget.
      if (layer > 0 && replaceable.includes(role) && !sizes.includes("linear")) sizes.push("linear");
      if (layer > 0 && reshapes && config.no_op) sizes.push(0);
      return { layer, prefix, part, sizes, formats: distinct(assigned.map(([name, all]) => [name, own(all)])) };
    }),
  );
  for (const [key, kind] of [
    ["ffn_sizes", "ffn"],
    ["kv_heads", "attention"],
    ["experts", "moe"],
  ] as const) {
    const sizes = slots
      .flatMap((slot) => (slot.part.spec.kind === kind ? slot.sizes : []))
      .filter((size) => size !== "linear");
    const unused = config[key]?.find((size) => !sizes.includes(size));
    if (unused === undefined) continue;
    if (sizes.length === 0)
      throw new ConfigError(`puzzletron.${key} is given, but this model has no ${kind} sub-block. Leave it out.`);
    throw new ConfigError(
      `puzzletron.${key} has ${unused}, which no layer can take. Give sizes up to ${Math.max(0, ...sizes)} that the ` +
        "group size of any quantization divides, and keep shape in puzzletron.search.",
    );
  }
  return slots;
}

/** With no values. A layer that is left with nothing goes. */
function withSizes(model: LanguageModel, slots: readonly Slot[], size: Size): LanguageModel {
  const changed = (part: SubBlock): SubBlock[] => {
    if (!slots.some((slot) => slot.part === part)) return [part];
    return size === 0 ? [] : [reshaped(part, size)];
  };
  const blocks = model.blocks.map((block) => ({ ...block, parts: block.parts.flatMap(changed) }));
  return { ...model, blocks: blocks.filter(({ parts }) => parts.length > 0) };
}

/**
 * Leaves out the cuts that an export cannot hold, so that none is found out after the scoring. Each kind of cut is
 * tried once. `refusals` has what the exports said.
 */
export function heldSlots(
  model: LanguageModel,
  given: readonly Slot[],
  { savedBytes }: SpaceContext,
): { slots: Slot[]; refusals: string[] } {
  savedBytes(model);
  const [slots, refusals] = [[...given], new Set<string>()];
  const isRefused = (tried: readonly Slot[], size: Size): boolean => {
    try {
      savedBytes(withSizes(model, tried, size));
      return false;
    } catch (error) {
      if (!(error instanceof UnsupportedError)) throw error;
      refusals.add(error.message);
      return true;
    }
  };
  const leaveOut = (from: readonly Slot[], unwanted: (size: Size) => boolean): void => {
    for (const [index, slot] of slots.entries()) {
      if (!from.some(({ part }) => part === slot.part)) continue;
      slots[index] = { ...slot, sizes: slot.sizes.filter((size, place) => place === 0 || !unwanted(size)) };
    }
  };
  const removable = (): Slot[] => slots.filter(({ sizes }) => sizes.includes(0));
  const isSmaller = (size: Size): boolean => size !== 0 && size !== "linear";

  for (const kind of new Set(given.map(({ part }) => part.spec.kind))) {
    const isOwn = ({ part }: Slot): boolean => part.spec.kind === kind;
    const shrinking = slots.filter(isOwn).find(({ sizes }) => sizes.slice(1).some(isSmaller));
    if (shrinking && isRefused([shrinking], shrinking.sizes[1])) leaveOut(slots.filter(isOwn), isSmaller);
    const own = removable().filter(isOwn);
    if (own.length === 0 || !(isRefused(own, 0) || isRefused(own.slice(-1), 0))) continue;
    // A hybrid's first layer has no attention, and GGUF needs one somewhere.
    const oneMustStay = own.length > 1 && !isRefused(own.slice(1), 0) && !isRefused(own.slice(-1), 0);
    leaveOut(oneMustStay ? own.slice(0, 1) : own, (size) => !isSmaller(size));
  }
  // A layer that goes whole moves those after it, which breaks a fixed period of sliding windows.
  const whole = removable().filter(({ layer }) => layer === 1);
  if (whole.length > 1 && isRefused(whole, 0)) {
    leaveOut(
      slots.filter(({ part }) => roleOf(part.spec) === "ffn"),
      (size) => size === 0,
    );
  }
  return { slots, refusals: [...refusals] };
}

function smallerSizes(
  part: SubBlock,
  config: PuzzletronConfig,
  multiples: readonly number[],
  preferred: number,
): number[] {
  const { spec } = part;
  const full = sizeOfPart(part);
  if (full === "linear" || spec.kind === "mamba") return [];
  if (spec.kind === "moe") {
    const counts = Array.from({ length: FFN_STEPS }, (_, i) => Math.round((full * i) / FFN_STEPS));
    return [...new Set(config.experts ?? counts)]
      .filter((count) => count >= spec.perToken && count < full)
      .sort((a, b) => b - a);
  }
  const step = Math.max(preferred, ...multiples);
  const eighths = Array.from({ length: FFN_STEPS }, (_, i) => step * Math.round((full * i) / FFN_STEPS / step));
  const wanted =
    spec.kind === "attention"
      ? (config.kv_heads ?? Array.from({ length: full }, (_, count) => count))
      : (config.ffn_sizes ?? eighths);
  const unit = spec.kind === "attention" ? (spec.heads / spec.kvHeads) * spec.headDim : 1;
  const fits = (size: number): boolean => size > 0 && size < full && multiples.every((of) => (size * unit) % of === 0);
  return [...new Set(wanted)].filter(fits).sort((a, b) => b - a);
}

/** Every size at every precision whose groups fit it. */
export function candidatesOf({ part, sizes, formats }: Slot): Candidate[] {
  return sizes.flatMap((size): Candidate[] => {
    if (size === 0) return [{ size, precision: FLOAT_PRECISION }];
    return [...formats].flatMap(([precision, own]) => {
      const candidate = reshaped(part, size, own);
      const fits = Object.values(candidate.weights).every(
        ({ shape, encoding }) => (shape[1] ?? 1) % inputMultiple(encoding) === 0,
      );
      return fits ? [{ size, precision, part: candidate }] : [];
    });
  });
}
