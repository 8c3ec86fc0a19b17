import { ConfigError } from "../../core/errors.js";
import { warn } from "../../core/monitor.js";
import { formatList } from "../../core/units.js";
import { toBatches } from "../../data/batches.js";
import { blocksAndHead, HEAD_WEIGHT, type LanguageModel } from "../../model/language-model.js";
import type { HeadSpec, SubBlock } from "../../model/sub-block.js";
import { describeEncoding } from "../../model/weight.js";
import { streamBlocks } from "../../runtime/block-streaming.js";
import { batchMemory, partBytes } from "../../runtime/memory.js";
import { Stream } from "../../runtime/stream.js";
import { holdsZero } from "../../tensor/quantized.js";
import { elementCount } from "../../tensor/tensor.js";
import type { Mode, ModeContext, ModeResult, PlanContext } from "../mode.js";
import { quantizeBlock } from "./block.js";
import { type Method, methodOf, type QuantizeConfig, quantizeSchema } from "./config.js";
import { assignEncodings, EMBEDDING, type Formats, HEAD, staysTied, widthRule, withFormats } from "./formats.js";
import { PIECE_WEIGHTS } from "./layer.js";
import { quantizeTable } from "./table.js";

/**
 * Larger than other work's, since four sites' sums come back from the engine after each batch. Larger still, and
 * attention's scores pass the size up to which the allocator reuses memory.
 */
const BATCH_TOKENS = 1536;

interface QuantizeState {
  formats: Formats;
}

/** How many layers have each format. */
export function countFormats(formats: Formats): Record<string, number> {
  const counts: Record<string, number> = {};
  for (const name of Object.values(formats).map(describeEncoding)) counts[name] = (counts[name] ?? 0) + 1;
  return counts;
}

/** The student's stream, and for the refit the teacher's too. */
function streamCount({ algorithm, refit }: Method): number {
  return algorithm === "rtn" ? 0 : refit ? 2 : 1;
}

/** That of the widest sub-block. */
function memoryOf(model: LanguageModel, formats: Formats, method: Method, context: PlanContext): number {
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

/** The method for this model. Refuses a format that would fill in the zeros of a sparse one. */
function methodFor(model: LanguageModel, formats: Formats, config: QuantizeConfig, context: PlanContext): Method {
  const converts = Object.values(formats).every(({ kind, cache }) => kind === "float" && !cache);
  const method = methodOf(converts ? { ...config, algorithm: "rtn" } : config, context.calibrationTokens);
  if (!model.history.some(({ mode }) => mode === "sparsify")) return method;
  for (const [name, format] of Object.entries(formats)) {
    if (name === EMBEDDING || name === HEAD || format.kind === "float" || holdsZero(format)) continue;
    throw new ConfigError(
      `${describeEncoding(format)} has no exact zero, so it would undo the sparsity of ${name}. ` +
        "Choose a scheme that has one, such as w4a16, fp8 or q4_0.",
    );
  }
  return { ...method, keep_zeros: true };
}

/** Gives these layers these encodings. Of `config`, only the keys of the method count. */
export async function quantizeTo(
  model: LanguageModel,
  formats: Formats,
  config: QuantizeConfig,
  context: ModeContext<LanguageModel>,
): Promise<ModeResult<QuantizeState, LanguageModel>> {
  const method = methodFor(model, formats, config, context);
  const samples = streamCount(method) > 0 ? await context.calibration() : [];
  const [stage, batches] = [await context.openStage(samples, formats), toBatches(samples, BATCH_TOKENS)];
  const tied = staysTied(model, formats);
  // First, so that the layers after it make up for its errors.
  const embedding = formats[EMBEDDING]
    ? await quantizeTable(context, stage, { model, encoding: formats[EMBEDDING], method, batches: tied ? batches : [] })
    : model.embedding;
  const ownHead = formats[HEAD] && !tied;
  const done = await streamBlocks(context, stage, {
    title: "Quantizing",
    blocks: ownHead ? blocksAndHead(model) : model.blocks,
    streams: [embedding, model.embedding].slice(0, streamCount(method)).map((table) => Stream.source(table, batches)),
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
  let head = ownHead ? (blocks.pop()?.parts[0] as SubBlock<HeadSpec>) : model.head;
  if (tied) head = { ...head, weights: { ...head.weights, [HEAD_WEIGHT]: embedding } };
  return {
    model: { ...model, embedding, blocks, head },
    state: { formats },
    report: { ...method, layers: countFormats(formats), fallbacks },
  };
}

export const quantize: Mode<QuantizeConfig, QuantizeState, LanguageModel> = {
  name: "quantize",
  schema: quantizeSchema,
  notFollowedBy: ["quantize", "prune", "puzzletron", "fastnas"],

  plan(model, config, context) {
    const { formats, notes } = assignEncodings(model, config);
    const method = methodFor(model, formats, config, context);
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

  apply: (model, config, context) => quantizeTo(model, assignEncodings(model, config).formats, config, context),

  restore: (model, _config, { formats }) => withFormats(model, formats),
};
