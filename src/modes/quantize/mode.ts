import { warn } from "../../core/monitor.js";
import { formatList } from "../../core/units.js";
import { toBatches } from "../../data/batches.js";
import { blocksAndHead, type LanguageModel } from "../../model/language-model.js";
import type { HeadSpec, SubBlock } from "../../model/sub-block.js";
import { describeEncoding } from "../../model/weight.js";
import { streamBlocks } from "../../runtime/block-streaming.js";
import { batchMemory, partBytes } from "../../runtime/memory.js";
import { Stream } from "../../runtime/stream.js";
import type { IntFormat } from "../../tensor/quantized.js";
import { elementCount } from "../../tensor/tensor.js";
import type { Mode, PlanContext } from "../mode.js";
import { quantizeBlock } from "./block.js";
import { type Method, methodOf, type QuantizeConfig, quantizeSchema } from "./config.js";
import { assignFormats, widthRule, withFormats } from "./formats.js";
import { PIECE_WEIGHTS } from "./layer.js";

/**
 * Larger than other work's, since four sites' sums come back from the engine after each batch. Larger still, and
 * attention's scores pass the size up to which the allocator reuses memory.
 */
const BATCH_TOKENS = 1536;

interface QuantizeState {
  /** By layer name. */
  formats: Record<string, IntFormat>;
}

/** How many layers have each format. */
export function countFormats(formats: QuantizeState["formats"]): Record<string, number> {
  const counts: Record<string, number> = {};
  for (const name of Object.values(formats).map(describeEncoding)) counts[name] = (counts[name] ?? 0) + 1;
  return counts;
}

/** The student's stream, and for the refit the teacher's too. */
function streamCount({ algorithm, refit }: Method): number {
  return algorithm === "rtn" ? 0 : refit ? 2 : 1;
}

/** That of the widest sub-block. */
function memoryOf(
  model: LanguageModel,
  formats: QuantizeState["formats"],
  method: Method,
  context: PlanContext,
): number {
  const streams = streamCount(method);
  const needs = blocksAndHead(model).flatMap(({ prefix, parts }) =>
    parts.map((part) => {
      const layers = part.sites.flatMap((site) => site.layers).filter((layer) => formats[prefix + layer]);
      const shapes = layers.map((layer) => part.weights[`${layer}.weight`].shape);
      const piece = 4 * Math.min(PIECE_WEIGHTS, Math.max(0, ...shapes.map(elementCount)));
      const codes = 2 * shapes.reduce((sum, shape) => sum + elementCount(shape), 0);
      if (streams === 0) return 3 * piece + codes;
      const inputs = Math.max(0, ...shapes.map((shape) => shape[1]));
      const activations = 4 * context.calibrationTokens * (inputs + (2 * streams - 1) * part.spec.hiddenSize);
      const running =
        part.spec.kind === "head"
          ? 0
          : 2 * partBytes(part) + batchMemory(part, context.seqLen, Math.max(BATCH_TOKENS, context.seqLen));
      const hessians = 4 * 4 * inputs ** 2;
      return running + hessians + 8 * piece + codes + Math.min(activations, context.memoryBudget);
    }),
  );
  return Math.max(...needs);
}

export const quantize: Mode<QuantizeConfig, QuantizeState, LanguageModel> = {
  name: "quantize",
  schema: quantizeSchema,
  notFollowedBy: ["quantize", "prune", "puzzletron", "fastnas"],

  plan(model, config, context) {
    const { formats, notes } = assignFormats(model, config);
    const method = methodOf(config, context.calibrationTokens);
    const unused = (["refit", "damping", "refit_damping", "sweeps"] as const).filter((key) => config[key]);
    if (method.algorithm === "rtn" && unused.length > 0)
      notes.push(`rtn does not use quantize.${unused.join(", quantize.")}.`);
    const counts = Object.entries(countFormats(formats)).map(([format, count]) => `${count} layers to ${format}`);
    return {
      model: withFormats(model, formats),
      summary: `${counts.join(", ")}, by ${method.algorithm}${method.refit ? " with refitting" : ""}`,
      notes,
      calibrates: streamCount(method) > 0,
      memoryBytes: memoryOf(model, formats, method, context),
    };
  },

  widthRule,

  async apply(model, config, context) {
    const { formats } = assignFormats(model, config);
    const method = methodOf(config, context.calibrationTokens);
    const samples = streamCount(method) > 0 ? await context.calibration() : [];
    const source = Stream.source(model.embedding, toBatches(samples, BATCH_TOKENS));
    const done = await streamBlocks(context, await context.openStage(samples), {
      title: "Quantizing",
      blocks: formats.lm_head ? blocksAndHead(model) : model.blocks,
      streams: Array.from({ length: streamCount(method) }, () => source),
      rewrite: (block, streams) => quantizeBlock({ backend: context.backend, method, formats }, block, streams),
    });

    const fallbacks = done.flatMap(({ report }) => report);
    if (fallbacks.length > 0) {
      warn(
        context,
        `GPTQ needed more damping, or gave way to rtn, for ${formatList(fallbacks.map(({ layer }) => layer))}; ` +
          "report.json lists each. More calibration text, or more varied text, avoids this.",
      );
    }
    const blocks = done.map(({ block }) => block);
    const head = formats.lm_head ? (blocks.pop()?.parts[0] as SubBlock<HeadSpec>) : model.head;
    return {
      model: { ...model, blocks, head },
      state: { formats },
      report: { ...method, layers: countFormats(formats), fallbacks },
    };
  },

  restore: (model, _config, { formats }) => withFormats(model, formats),
};
