import type { Backend } from "../../backends/backend.js";
import { readAhead } from "../../core/ahead.js";
import { HEAD_WEIGHT } from "../../model/language-model.js";
import type { Block } from "../../model/model.js";
import { CACHE_LAYER } from "../../model/roundings.js";
import { makeSubBlock, type SubBlock } from "../../model/sub-block.js";
import type { Encoding, Weight } from "../../model/weight.js";
import { expertTokens } from "../../runtime/routed.js";
import type { Rewritten } from "../../runtime/saved-blocks.js";
import type { Stream } from "../../runtime/stream.js";
import { loadWeights } from "../../runtime/weight-cache.js";
import { diagonal } from "../../tensor/layout.js";
import { gatherByteStatistics, gatherStatistics } from "../refit.js";
import { byteWeights, suitsBytes, withByteLayers } from "./byte-layers.js";
import type { Method } from "./config.js";
import type { Formats } from "./formats.js";
import { encodeLayers, prepareSolver, type Solver } from "./layer.js";
import { cacheScales, inputPeak, inputRounder, inputScales, peakOver } from "./scales.js";

/** A layer for which GPTQ could not run as asked: it needed more damping, or it was rounded to nearest instead. */
export type Fallback = { layer: string; algorithm: "gptq"; damping: number } | { layer: string; algorithm: "rtn" };

/** What a block's work has to report. A `peak` is the largest activation into a layer, or after it in the stream. */
export type Finding = Fallback | { layer: string; tokens: number[] } | { layer: string; peak: number };

const FLOAT16_LARGEST = 65504;

export interface BlockSettings {
  backend: Backend;
  method: Method;
  formats: Formats;
  /** Whether to look for activations that float16 cannot hold. */
  watchesRange: boolean;
  /** Whether the sub-blocks that suit it are calibrated in int8. */
  inBytes: boolean;
}

/** The streams are the student's and then the teacher's, as far as the method needs them. */
export async function quantizeBlock(
  settings: BlockSettings,
  { prefix, parts }: Block,
  streams: readonly Stream[],
): Promise<Rewritten<Finding[]>> {
  const findings: Finding[] = [];
  const quantized: SubBlock[] = [];
  const quantize = (part: SubBlock): Promise<SubBlock> => quantizePart(settings, prefix, part, streams, findings);
  // With no stream the parts are independent, and one is read while another is rounded.
  for await (const [, part] of readAhead(parts, quantize, streams.length > 0 ? 0 : 1)) quantized.push(part);
  return { block: { prefix, parts: quantized }, report: findings };
}

/** Goes through the sites in order, so that each sees the layers and the rounding before it as they will be. */
async function quantizePart(
  { backend, method, formats, watchesRange, inBytes }: BlockSettings,
  prefix: string,
  part: SubBlock,
  [studentStream, teacherStream]: readonly (Stream | undefined)[],
  findings: Finding[],
): Promise<SubBlock> {
  // No stream goes through the head's own matrix, which may be too large to load.
  const { [HEAD_WEIGHT]: head, ...streamed } = part.weights;
  const original = studentStream ? await loadWeights(streamed) : {};
  const encodingOf = (layer: string): Encoding | undefined => formats[prefix + layer];
  const bytes = inBytes && suitsBytes(part, encodingOf);
  const [graph, gather] = bytes ? [withByteLayers(part), gatherByteStatistics] : [part.graph, gatherStatistics];
  const student = studentStream && { stream: studentStream, graph, weights: { ...original } };
  const teacher = teacherStream && { stream: teacherStream, graph: part.graph, weights: original };
  const watch = (layer: string, peak: number): void => {
    if (peak > FLOAT16_LARGEST) findings.push({ layer: prefix + layer, peak });
  };

  const weights = { ...part.weights };
  const current = (): SubBlock => makeSubBlock(part.spec, (name) => weights[name]);
  const adopt = async (changed: Record<string, Weight>): Promise<void> => {
    Object.assign(weights, changed);
    if (!student || head) return;
    Object.assign(student.weights, await loadWeights(changed));
    if (Object.values(changed).some(({ encoding }) => encoding.inputs || encoding.cache))
      student.graph = current().graph;
  };

  if (student && part.spec.kind === "moe")
    findings.push({ layer: `${prefix}mlp.experts`, tokens: await expertTokens(backend, part.spec, student) });
  for (const site of part.sites) {
    const layers = site.layers.filter(encodingOf);
    const given = layers.map((layer) => ({ weight: weights[`${layer}.weight`], encoding: formats[prefix + layer] }));
    const cached = given.find(({ encoding }) => encoding.cache);
    if (student && cached) {
      const { weight, encoding } = cached;
      const marked = { ...weight, encoding: { ...weight.encoding, cache: encoding.cache } };
      await adopt({ ...(await cacheScales(part, student, encoding)), [`${CACHE_LAYER}.weight`]: marked });
    }
    if (student) await adopt(await inputScales(backend, site, student, encodingOf));
    if (student && watchesRange) watch(site.layers[0], await inputPeak(backend, site, student));

    const solves = student && method.algorithm !== "rtn" && given.some(({ encoding }) => encoding.kind !== "float");
    let solver: Solver | undefined;
    let energies: Float32Array | undefined;
    if (solves) {
      const { inputs } = given[0].encoding;
      const round = inputs && inputRounder(backend, student, layers[0], inputs);
      const statistics = await gather(backend, site, { ...student, round }, teacher);
      if (bytes && site === part.sites[0]) energies = diagonal(statistics.hessian);
      solver = await prepareSolver(backend, statistics, site.residual, method);
    }
    const encoded = await encodeLayers(backend, given, method, solver);
    await adopt(Object.fromEntries(layers.map((layer, index) => [`${layer}.weight`, encoded[index]])));
    if (student && energies) Object.assign(student.weights, byteWeights(site, student.weights, energies));
    const damping = solver?.rounding.damping;
    for (const layer of solves ? layers : []) {
      if (damping === undefined) findings.push({ layer: prefix + layer, algorithm: "rtn" });
      else if (damping > method.damping) findings.push({ layer: prefix + layer, algorithm: "gptq", damping });
    }
  }
  if (head) return current();
  for (const side of [student, teacher]) await side?.stream.advance(side);
  if (student && watchesRange)
    watch(part.ports.writers[0], await peakOver(student, (batch) => student.stream.hidden(batch).read()));
  return current();
}
