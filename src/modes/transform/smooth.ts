/** Moves the size of outlying activations into the weights that read them. The model computes the same. */
import { z } from "zod";
import { floatsIn } from "../../backends/backend.js";
import { formatList } from "../../core/units.js";
import { toBatches } from "../../data/batches.js";
import { fingerprint } from "../../model/fingerprint.js";
import type { LanguageModel } from "../../model/language-model.js";
import type { SubBlock } from "../../model/sub-block.js";
import { floatDTypeOf, weightLike } from "../../model/weight.js";
import { streamBlocks } from "../../runtime/block-streaming.js";
import { siteInputs } from "../../runtime/routed.js";
import { BATCH_TOKENS, Stream } from "../../runtime/stream.js";
import { loadWeights } from "../../runtime/weight-cache.js";
import { roundTo } from "../../tensor/float-formats.js";
import { type Floats, floats } from "../../tensor/tensor.js";
import type { Mode, ModeContext } from "../mode.js";
import { pruningMemory } from "../prune/memory.js";
import { gatherStatistics } from "../refit.js";
import { requireFloats } from "../unquantized.js";
import { type Fold, foldOf } from "./folds.js";
import { balance, magnitudesOf, searchScales } from "./scales.js";

export const smoothSchema = z.strictObject({
  method: z.enum(["smoothquant", "awq"]).default("smoothquant"),
  alpha: z.number().min(0).max(1).default(0.5),
  bits: z.int().min(2).max(8).default(4),
  group_size: z.int().positive().default(128),
});

type SmoothConfig = z.infer<typeof smoothSchema>;

/** The layers whose inputs nothing can take a scale back from. */
export function unsmoothedLayers({ blocks }: LanguageModel): string[] {
  return blocks.flatMap(({ prefix, parts }) =>
    parts.flatMap((part) =>
      part.sites.flatMap((site) => (foldOf(part, site) ? [] : site.layers.map((layer) => prefix + layer))),
    ),
  );
}

/** Multiplies the columns of `layers` by the scales, and undoes that in the fold's weights. */
function rescale(
  part: SubBlock,
  values: Record<string, Floats>,
  layers: readonly string[],
  { weights, offset, rows }: Fold,
  scales: Float32Array,
): void {
  const byRow = new Map(rows.map((row, i) => [row, scales[i]]));
  const [first] = weights;
  if (values[first].shape.length === 1) {
    // The scales are moved to where the norm's new weights are exact in their stored type.
    for (const [row, scale] of byRow) {
      const gain = values[first].data[row] + offset;
      const exact = gain / (roundTo(floatDTypeOf(part.weights[first]), gain / scale - offset) + offset);
      byRow.set(row, Number.isFinite(exact) ? exact : 1);
    }
  }
  const change = (name: string, of: (value: number, row: number, column: number) => number): void => {
    const { shape, data } = values[name];
    const width = shape[1] ?? 1;
    values[name] = floats(
      shape,
      data.map((value, i) => of(value, Math.floor(i / width), i % width)),
    );
  };
  const [ofRow, ofColumn] = [
    Float32Array.from({ length: values[first].shape[0] }, (_, row) => byRow.get(row) ?? 1),
    rows.map((row) => Number(byRow.get(row))),
  ];
  for (const name of weights) change(name, (value, row) => (value + offset) / ofRow[row] - offset);
  for (const layer of layers) change(`${layer}.weight`, (value, _, column) => value * ofColumn[column]);
}

async function smoothPart(
  { backend }: ModeContext,
  config: SmoothConfig,
  part: SubBlock,
  stream: Stream,
): Promise<SubBlock> {
  const side = { graph: part.graph, weights: await loadWeights(part.weights), stream };
  const values = { ...side.weights } as Record<string, Floats>;
  for (const site of part.sites) {
    const fold = foldOf(part, site);
    if (!fold) continue;
    const matrices = site.layers.map((layer) => floatsIn(side.weights, `${layer}.weight`));
    const inputs = await magnitudesOf(
      backend,
      stream.batches.length,
      async (batch) => (await siteInputs(backend, site, batch, [side]))[0],
    );
    const scales =
      config.method === "awq"
        ? await searchScales(
            backend,
            matrices,
            (await gatherStatistics(backend, site, side)).hessian,
            inputs,
            fold.rows,
            { bits: config.bits, groupSize: config.group_size },
          )
        : balance(
            inputs.peaks,
            (await magnitudesOf(backend, matrices.length, async (index) => matrices[index])).peaks,
            config.alpha,
            fold.rows,
          );
    rescale(part, values, site.layers, fold, scales);
  }
  await stream.advance(side);
  const weights = Object.entries(part.weights).map(([name, weight]) => [
    name,
    values[name] === side.weights[name] ? weight : weightLike(weight, values[name].data),
  ]);
  return { ...part, weights: Object.fromEntries(weights) };
}

/** Other modes may call this as a step of their own. */
export async function smoothed(
  model: LanguageModel,
  config: SmoothConfig,
  context: ModeContext,
): Promise<LanguageModel> {
  const samples = await context.calibration();
  const done = await streamBlocks(context, context.namedStage("smooth", config, await fingerprint(model), samples), {
    title: "Smoothing",
    blocks: model.blocks,
    streams: [Stream.source(model.embedding, toBatches(samples, BATCH_TOKENS))],
    async rewrite(block, [stream]) {
      const parts: SubBlock[] = [];
      for (const part of block.parts) parts.push(await smoothPart(context, config, part, stream));
      return { block: { ...block, parts }, report: null };
    },
  });
  return { ...model, blocks: done.map(({ block }) => block) };
}

export function smoothingNotes(model: LanguageModel): string[] {
  const left = unsmoothedLayers(model);
  return left.length > 0
    ? [`${formatList(left)} stay unsmoothed, as no weight before them can take the scales back.`]
    : [];
}

export const smooth: Mode<SmoothConfig, undefined, LanguageModel> = {
  name: "smooth",
  schema: smoothSchema,

  plan(model, config, context) {
    requireFloats("smooth", model);
    return {
      model: { ...model },
      summary:
        config.method === "awq"
          ? `by awq, for ${config.bits} bits in groups of ${config.group_size}`
          : `by smoothquant, with alpha ${config.alpha}`,
      notes: smoothingNotes(model),
      calibrates: true,
      memoryBytes: pruningMemory(model, { importance: "hessian" }, context),
    };
  },

  apply: async (model, config, context) => ({
    model: await smoothed(model, config, context),
    report: { unsmoothed: unsmoothedLayers(model) },
  }),
};
