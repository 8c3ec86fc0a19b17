import { ConfigError, MtcliError } from "../../core/errors.js";
import { toBatches } from "../../data/batches.js";
import { isCalibrated } from "../../graph/rounding.js";
import { multipliesBytes } from "../../linalg/byte-products.js";
import { blocksAndHead, HEAD_WEIGHT, type LanguageModel } from "../../model/language-model.js";
import { type Block, isSparse } from "../../model/model.js";
import type { HeadSpec, SubBlock } from "../../model/sub-block.js";
import { describeEncoding, floatDTypeOf } from "../../model/weight.js";
import { streamBlocks } from "../../runtime/block-streaming.js";
import { batchMemory, partBytes } from "../../runtime/memory.js";
import { Stream } from "../../runtime/stream.js";
import { holdsZero } from "../../tensor/quantized.js";
import { elementCount } from "../../tensor/tensor.js";
import type { Mode, ModeContext, ModeResult, PlanContext } from "../mode.js";
import { smoothed, smoothingNotes, smoothSchema, unsmoothedLayers } from "../transform/smooth.js";
import { quantizeBlock } from "./block.js";
import { suitsBytes } from "./byte-layers.js";
import { idleKeyNotes, type Method, methodOf, type QuantizeConfig, quantizeSchema } from "./config.js";
import { reportFindings } from "./findings.js";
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

/** The student's stream, and for the refit the teacher's too. Rounding to nearest needs one only for static scales. */
function streamCount({ algorithm, refit }: Method, formats: Formats): number {
  if (algorithm !== "rtn") return refit ? 2 : 1;
  return Object.values(formats).some(({ inputs, cache }) => cache || (inputs && isCalibrated(inputs))) ? 1 : 0;
}

/** That of the widest sub-block, or of the embedding. */
function memoryOf(model: LanguageModel, formats: Formats, method: Method, context: PlanContext): number {
  const streams = streamCount(method, formats);
  const needs = blocksAndHead(model).flatMap(({ prefix, parts }) =>
    parts.map((part) => {
      const layers = part.sites.flatMap((site) => site.layers).filter((layer) => formats[prefix + layer]);
      const shapes = layers.map((layer) => part.weights[`${layer}.weight`].shape);
      const piece = 4 * Math.min(PIECE_WEIGHTS, Math.max(0, ...shapes.map(elementCount)));
      const codes = 2 * shapes.reduce((sum, shape) => sum + elementCount(shape), 0);
      // Two parts are rounded at a time, each from a piece in its stored type.
      if (streams === 0) return 2 * (piece + codes);
      const inputs = Math.max(0, ...shapes.map((shape) => shape[1]));
      const activations = 4 * context.calibrationTokens * (inputs + (2 * streams - 1) * part.spec.hiddenSize);
      const running =
        part.spec.kind === "head"
          ? 0
          : 2 * partBytes(part) + batchMemory(part, context.seqLen, Math.max(BATCH_TOKENS, context.seqLen));
      const hessians = 4 * 4 * inputs ** 2;
      return running + hessians + 8 * piece + codes + Math.min(activations, context.activationBudget);
    }),
  );
  const table = formats[EMBEDDING] ? elementCount(model.embedding.shape) : 0;
  return Math.max(...needs, 3 * 4 * Math.min(PIECE_WEIGHTS, table) + 2 * table);
}

/** The method for this model. Refuses a format that would fill in the zeros of a sparse one. */
function methodFor(model: LanguageModel, formats: Formats, config: QuantizeConfig, context: PlanContext): Method {
  const converts = Object.values(formats).every(({ kind }) => kind === "float");
  const method = methodOf(converts ? { ...config, algorithm: "rtn" } : config, context.calibrationTokens);
  if (!isSparse(model)) return method;
  for (const [name, format] of Object.entries(formats)) {
    if (name === EMBEDDING || name === HEAD || format.kind === "float" || holdsZero(format)) continue;
    throw new ConfigError(
      `${describeEncoding(format)} has no exact zero, so it would undo the sparsity of ${name}. ` +
        "Choose a scheme that has one, such as w4a16, fp8 or q4_0.",
    );
  }
  return { ...method, keep_zeros: true };
}

const smooths = ({ algorithm }: Method): boolean => algorithm === "awq" || algorithm === "smoothquant";

/** The same function, with scales moved between layers so that these formats round it better. */
function smoothedFor(
  model: LanguageModel,
  formats: Formats,
  config: QuantizeConfig,
  context: ModeContext,
): Promise<LanguageModel> {
  const [first] = Object.values(formats).filter((format) => format.kind !== "float");
  const group_size = first.groupSize ?? model.embedding.shape[1];
  return smoothed(
    model,
    smoothSchema.parse({ method: config.algorithm, alpha: config.alpha, bits: first.bits, group_size }),
    context,
  );
}

/** Gives these layers these encodings. Of `config`, only the keys of the method count. */
export async function quantizeTo(
  given: LanguageModel,
  formats: Formats,
  config: QuantizeConfig,
  context: ModeContext<LanguageModel>,
): Promise<ModeResult<QuantizeState, LanguageModel>> {
  const method = methodFor(given, formats, config, context);
  const model = smooths(method) ? await smoothedFor(given, formats, config, context) : given;
  const watchesRange = floatDTypeOf(model.embedding) === "float16" || Object.values(formats).some(({ half }) => half);
  const samples = streamCount(method, formats) > 0 ? await context.calibration() : [];
  const [stage, batches] = [await context.openStage(samples, formats), toBatches(samples, BATCH_TOKENS)];
  const tied = staysTied(model, formats);
  // First, so that the layers after it make up for its errors.
  const embedding = formats[EMBEDDING]
    ? await quantizeTable(context, stage, { model, encoding: formats[EMBEDDING], method, batches: tied ? batches : [] })
    : model.embedding;
  const inBytes = config.products !== "float" && method.algorithm !== "rtn" && (await multipliesBytes(context.backend));
  const usesBytes = ({ prefix, parts }: Block): boolean =>
    inBytes && parts.some((part) => suitsBytes(part, (layer) => formats[prefix + layer]));
  const ownHead = formats[HEAD] && !tied;
  const done = await streamBlocks(context, stage, {
    title: "Quantizing",
    blocks: ownHead ? blocksAndHead(model) : model.blocks,
    streams: [embedding, model.embedding]
      .slice(0, streamCount(method, formats))
      .map((table) => Stream.source(table, batches)),
    rewrite: (block, streams) =>
      quantizeBlock({ backend: context.backend, method, formats, watchesRange, inBytes }, block, streams),
  });

  const findings = reportFindings(
    context,
    done.flatMap(({ report }) => report),
  );
  const blocks = done.map(({ block }) => block);
  let head = ownHead ? (blocks.pop()?.parts[0] as SubBlock<HeadSpec>) : model.head;
  if (tied) head = { ...head, weights: { ...head.weights, [HEAD_WEIGHT]: embedding } };
  return {
    model: { ...model, embedding, blocks, head },
    state: { formats },
    report: {
      ...method,
      layers: countFormats(formats),
      kv_cache: config.kv_cache,
      products: model.blocks.some(usesBytes) ? "int8" : "float",
      ...findings,
      ...(smooths(method) && { unsmoothed: unsmoothedLayers(model) }),
    },
  };
}

export const quantize: Mode<QuantizeConfig, QuantizeState, LanguageModel> = {
  name: "quantize",
  schema: quantizeSchema,
  notFollowedBy: ["quantize", "prune", "puzzletron", "fastnas", "smooth", "rotate", "sparsify"],

  plan(model, config, context) {
    const { formats, notes } = assignEncodings(model, config);
    const method = methodFor(model, formats, config, context);
    notes.push(...idleKeyNotes(config, method));
    if (smooths(method)) notes.push(...smoothingNotes(model));
    const counts = Object.entries(countFormats(formats)).map(([format, count]) => `${count} layers to ${format}`);
    return {
      model: withFormats(model, formats),
      summary: `${counts.join(", ")}, by ${method.algorithm}${method.refit ? " with refitting" : ""}${config.kv_cache ? `; an ${config.kv_cache} KV cache` : ""}`,
      notes,
      calibrates: streamCount(method, formats) > 0,
      memoryBytes: memoryOf(model, formats, method, context),
    };
  },

  widthRule,

  needsNoText(model, config) {
    try {
      return streamCount(methodOf(config, 1), assignEncodings(model, config).formats) === 0;
    } catch (error) {
      // The plan refuses it, after the checks that come first.
      if (error instanceof MtcliError) return false;
      throw error;
    }
  },

  apply: (model, config, context) => quantizeTo(model, assignEncodings(model, config).formats, config, context),

  restore: (model, _config, { formats }) => withFormats(model, formats),
};
