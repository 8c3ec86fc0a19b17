/** What each sub-block may become. It follows from shapes alone. */
import { ConfigError, InputError } from "../../core/errors.js";
import { linearSets, type Model } from "../../model/model.js";
import { makeSubBlock, type SubBlock, type SubBlockSpec } from "../../model/sub-block.js";
import { placeholder } from "../../model/weight.js";
import type { IntFormat } from "../../tensor/quantized.js";
import type { PlanContext } from "../mode.js";
import { quantizeSchema } from "../quantize/config.js";
import { assignFormats } from "../quantize/formats.js";
import { PRECISIONS, type Precision, type PuzzletronConfig } from "./config.js";

/** One sub-block of the teacher, and what is tried in its place. */
export interface Slot {
  readonly layer: number;
  readonly prefix: string;
  readonly part: SubBlock;
  /** FFN widths or KV-head counts, falling from the teacher's own. 0 is the no-op. */
  readonly sizes: readonly number[];
  /** For each precision, the format of each linear layer that it quantizes. */
  readonly formats: ReadonlyMap<Precision, Readonly<Record<string, IntFormat>>>;
}

export interface Candidate {
  readonly size: number;
  readonly precision: Precision;
  /** With no values. Undefined for the no-op. */
  readonly part?: SubBlock;
}

/** By default, FFN widths go in eighths. */
const FFN_STEPS = 8;

export function sizeOfPart({ spec }: SubBlock): number {
  return spec.kind === "attention" ? spec.kvHeads : spec.kind === "ffn" ? spec.width : 0;
}

/** KV heads go with their query heads. */
function resized(spec: SubBlockSpec, size: number): SubBlockSpec {
  if (spec.kind === "attention") return { ...spec, kvHeads: size, heads: (size * spec.heads) / spec.kvHeads };
  return spec.kind === "ffn" ? { ...spec, width: size } : spec;
}

function precisionsOf({ search, precisions }: PuzzletronConfig): readonly Precision[] {
  if (search && !search.includes("precision") && precisions) {
    throw new ConfigError(
      "puzzletron.precisions is given, but puzzletron.search lacks precision. Add it, or drop the list.",
    );
  }
  return [...new Set(precisions ?? (search?.includes("precision") ? PRECISIONS : ["bf16" as const]))];
}

export function slotsOf(model: Model, config: PuzzletronConfig, context: Pick<PlanContext, "widthRule">): Slot[] {
  if (
    linearSets(model)
      .flat()
      .some(({ weight }) => weight.encoding.kind !== "float")
  ) {
    throw new InputError("puzzletron needs an unquantized model. Start from that, and set puzzletron.precisions.");
  }
  const assigned = precisionsOf(config).map((scheme): [Precision, Record<string, IntFormat>] => [
    scheme,
    scheme === "bf16"
      ? {}
      : assignFormats(model, quantizeSchema.parse({ scheme, group_size: config.group_size })).formats,
  ]);
  const slots = model.blocks.flatMap(({ prefix, parts }, layer) =>
    parts.map((part): Slot => {
      const layers = part.sites.flatMap((site) => site.layers);
      const own = (all: Record<string, IntFormat>): Record<string, IntFormat> =>
        Object.fromEntries(layers.flatMap((name) => (all[prefix + name] ? [[name, all[prefix + name]]] : [])));
      const writer = prefix + part.sites[1].layers[0];
      const groupSize = Math.max(1, ...assigned.map(([, all]) => all[writer]?.groupSize ?? 1));
      const { required, preferred } = context.widthRule(model, writer);
      const smaller =
        config.search?.includes("shape") === false ? [] : smallerSizes(part, config, [groupSize, required], preferred);
      // The first layer always stays, so that there is a model left whatever the budget.
      const noOp = config.no_op && config.search?.includes("shape") !== false && layer > 0 ? [0] : [];
      return {
        layer,
        prefix,
        part,
        sizes: [sizeOfPart(part), ...smaller, ...noOp],
        formats: new Map(assigned.map(([name, all]) => [name, own(all)])),
      };
    }),
  );
  for (const [key, kind] of [
    ["ffn_sizes", "ffn"],
    ["kv_heads", "attention"],
  ] as const) {
    const offered = slots.flatMap(({ part, sizes }) => (part.spec.kind === kind ? sizes : []));
    const unused = config[key]?.find((size) => !offered.includes(size));
    if (unused === undefined) continue;
    throw new ConfigError(
      `puzzletron.${key} has ${unused}, which no layer can take. Give sizes up to ${Math.max(0, ...offered)} that the ` +
        "group size of any quantization divides, and keep shape in puzzletron.search.",
    );
  }
  return slots;
}

function smallerSizes(
  part: SubBlock,
  config: PuzzletronConfig,
  multiples: readonly number[],
  preferred: number,
): number[] {
  const { spec } = part;
  const full = sizeOfPart(part);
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

/** Every size at every precision. */
export function candidatesOf({ part, sizes, formats }: Slot): Candidate[] {
  return sizes.flatMap((size): Candidate[] => {
    if (size === 0) return [{ size, precision: "bf16" }];
    return [...formats].map(([precision, own]) => ({
      size,
      precision,
      part: makeSubBlock(resized(part.spec, size), (name, shape) =>
        placeholder(shape, own[name.replace(/\.weight$/, "")] ?? part.weights[name].encoding),
      ),
    }));
  });
}
