/** Sets weights to zero and keeps every shape. Later quantization and training leave those zeros as they are. */
import { z } from "zod";
import type { Backend } from "../../backends/backend.js";
import { ConfigError } from "../../core/errors.js";
import { warn } from "../../core/monitor.js";
import { formatList } from "../../core/units.js";
import { toBatches } from "../../data/batches.js";
import { factorDamped } from "../../linalg/damping.js";
import { multiply } from "../../linalg/multiply.js";
import { type LanguageModel, type LinearLayer, linearSets, routerNames } from "../../model/language-model.js";
import type { SubBlock } from "../../model/sub-block.js";
import { readFloats, weightLike } from "../../model/weight.js";
import { streamBlocks } from "../../runtime/block-streaming.js";
import { BATCH_TOKENS, Stream } from "../../runtime/stream.js";
import { loadWeights } from "../../runtime/weight-cache.js";
import { diagonal, transpose } from "../../tensor/layout.js";
import type { Floats } from "../../tensor/tensor.js";
import type { Mode } from "../mode.js";
import { patternsSchema, select } from "../patterns.js";
import { pruningMemory } from "../prune/memory.js";
import { gatherStatistics, refit } from "../refit.js";
import { requireFloats } from "../unquantized.js";
import { type Pattern, sparseGpt, wanda } from "./masks.js";

const schema = z.strictObject({
  sparsity: z
    .custom<number | string>(
      (value) =>
        typeof value === "number"
          ? value > 0 && value < 1
          : /^([1-9]\d?(\.\d+)?\s*%|1:2|[1-3]:4|[1-7]:8)$/.test(String(value)),
      'give the share of zeros, such as 0.5 or "50%", or a pattern such as "2:4"',
    )
    .default("2:4"),
  algorithm: z.enum(["sparsegpt", "wanda"]).default("sparsegpt"),
  refit: z.boolean().optional(),
  damping: z.number().min(0).max(10).optional(),
  ignore: patternsSchema.default([]),
});

type SparsifyConfig = z.infer<typeof schema>;

function patternOf({ sparsity }: SparsifyConfig): Pattern {
  if (typeof sparsity === "number") return { zeros: sparsity };
  const [zeros, run] = sparsity.split(":").map((part) => Number.parseFloat(part));
  return run ? { zeros, run } : { zeros: zeros / 100 };
}

const refits = ({ refit: asked, algorithm }: SparsifyConfig): boolean => asked ?? algorithm === "sparsegpt";

/** The blocks' linear layers. The head is never one of them. */
function layersOf(model: LanguageModel, config: SparsifyConfig): LinearLayer[] {
  const all = linearSets(model).flat();
  const ignored = config.ignore.flatMap((pattern) => select(all, pattern, "sparsify.ignore", routerNames(model)));
  const layers = all.slice(0, -1).filter((layer) => !ignored.includes(layer));
  if (layers.length === 0) throw new ConfigError("sparsify.ignore leaves no layer. Shorten it.");
  const { run = 1 } = patternOf(config);
  const unfit = layers.filter(({ weight }) => weight.shape[1] % run !== 0).map(({ name }) => name);
  if (unfit.length > 0)
    throw new ConfigError(
      `The inputs of ${formatList(unfit)} are no multiple of ${run}. Add them to sparsify.ignore, or give a share of zeros.`,
    );
  return layers;
}

interface Settings {
  backend: Backend;
  config: SparsifyConfig;
  tokens: number;
  chosen(layer: string): boolean;
}

/** Goes through the sites in order. Also gives the layers that had no usable statistics, and went by size alone. */
async function sparsifyPart(
  { backend, config, tokens, chosen }: Settings,
  part: SubBlock,
  [stream, theirs]: readonly Stream[],
): Promise<{ part: SubBlock; blind: string[] }> {
  const original = await loadWeights(part.weights);
  const student = { stream, graph: part.graph, weights: { ...original } };
  const teacher = theirs && { stream: theirs, graph: part.graph, weights: original };
  const [weights, blind, pattern] = [{ ...part.weights }, [] as string[], patternOf(config)];
  for (const site of part.sites.filter(({ layers }) => layers.some(chosen))) {
    const { hessian, cross } = await gatherStatistics(backend, site, student, teacher);
    const masking = await factorDamped(backend, hessian, config.damping ?? 0.05);
    // As in quantize: the more tokens, the less a refit can overfit them.
    const fitting = cross && (await factorDamped(backend, hessian, Math.min(2, 16 / Math.sqrt(tokens))));
    for (const layer of site.layers.filter(chosen)) {
      const name = `${layer}.weight`;
      const matrix = original[name] as Floats;
      let values = transpose(matrix);
      if (cross && fitting) {
        const wanted = site.residual ? cross : await multiply(backend, cross, matrix, { transposeB: true });
        values = await refit(backend, hessian, fitting.factor, values, wanted);
      }
      if (masking && config.algorithm === "sparsegpt") await sparseGpt(backend, values, masking.factor, pattern);
      else
        wanda(
          values,
          diagonal(hessian).map((energy) => (masking ? Math.sqrt(energy) : 1)),
          pattern,
        );
      if (!masking) blind.push(layer);
      weights[name] = weightLike(weights[name], transpose(values).data);
      student.weights[name] = await readFloats(weights[name]);
    }
  }
  for (const side of [student, teacher]) await side?.stream.advance(side);
  return { part: { ...part, weights }, blind };
}

export const sparsify: Mode<SparsifyConfig, undefined, LanguageModel> = {
  name: "sparsify",
  schema,
  // These would fill the zeros again.
  notFollowedBy: ["prune", "puzzletron", "rotate", "sparsify"],

  plan(model, config, context) {
    requireFloats("sparsify", model);
    const { zeros, run } = patternOf(config);
    return {
      model: { ...model },
      summary: `${layersOf(model, config).length} layers to ${run ? `${zeros}:${run}` : `${+(100 * zeros).toFixed(1)}% zeros`}, by ${config.algorithm}${refits(config) ? " with refitting" : ""}`,
      notes: ["The zeros are stored like other weights, so sparsify alone makes no file smaller."],
      calibrates: true,
      memoryBytes: pruningMemory(model, { importance: "hessian" }, context),
    };
  },

  async apply(model, config, context) {
    const names = new Set(layersOf(model, config).map(({ name }) => name));
    const samples = await context.calibration();
    const source = Stream.source(model.embedding, toBatches(samples, BATCH_TOKENS));
    const done = await streamBlocks(context, await context.openStage(samples), {
      title: "Sparsifying",
      blocks: model.blocks,
      streams: refits(config) ? [source, source] : [source],
      async rewrite({ prefix, parts }, streams) {
        const settings = {
          backend: context.backend,
          config,
          tokens: context.calibrationTokens,
          chosen: (layer: string) => names.has(prefix + layer),
        };
        const results: Awaited<ReturnType<typeof sparsifyPart>>[] = [];
        for (const part of parts) results.push(await sparsifyPart(settings, part, streams));
        return {
          block: { prefix, parts: results.map(({ part }) => part) },
          report: results.flatMap(({ blind }) => blind.map((layer) => prefix + layer)),
        };
      },
    });
    const blind = done.flatMap(({ report }) => report);
    if (blind.length > 0)
      warn(
        context,
        `No calibration token says anything of ${formatList(blind)}, so their smallest weights went. More text avoids this.`,
      );
    return {
      model: { ...model, blocks: done.map(({ block }) => block) },
      report: { layers: names.size, by_magnitude: blind },
    };
  },
};
