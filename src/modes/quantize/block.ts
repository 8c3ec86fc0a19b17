import type { Backend } from "../../backends/backend.js";
import { HEAD_WEIGHT } from "../../model/language-model.js";
import type { Block } from "../../model/model.js";
import type { SubBlock } from "../../model/sub-block.js";
import { readFloats } from "../../model/weight.js";
import type { Rewritten } from "../../runtime/saved-blocks.js";
import type { Stream } from "../../runtime/stream.js";
import { loadWeights } from "../../runtime/weight-cache.js";
import { gatherStatistics } from "../refit.js";
import type { Method } from "./config.js";
import type { Formats } from "./formats.js";
import { encodeLayers, prepareSolver, type Solver } from "./layer.js";

/** A layer for which GPTQ could not run as asked: it needed more damping, or it was rounded to nearest instead. */
export type Fallback = { layer: string; algorithm: "gptq"; damping: number } | { layer: string; algorithm: "rtn" };

export interface BlockSettings {
  backend: Backend;
  method: Method;
  formats: Formats;
}

/** The streams are the student's and then the teacher's, as far as the method needs them. */
export async function quantizeBlock(
  settings: BlockSettings,
  { prefix, parts }: Block,
  streams: readonly Stream[],
): Promise<Rewritten<Fallback[]>> {
  const fallbacks: Fallback[] = [];
  const quantized: SubBlock[] = [];
  for (const part of parts) quantized.push(await quantizePart(settings, prefix, part, streams, fallbacks));
  return { block: { prefix, parts: quantized }, report: fallbacks };
}

/** Goes through the sites in order, so that each sees the layers before it as they will be. */
async function quantizePart(
  { backend, method, formats }: BlockSettings,
  prefix: string,
  part: SubBlock,
  [studentStream, teacherStream]: readonly (Stream | undefined)[],
  fallbacks: Fallback[],
): Promise<SubBlock> {
  const { graph } = part;
  // No stream goes through the head's own matrix, which may be too large to load.
  const { [HEAD_WEIGHT]: head, ...streamed } = part.weights;
  const original = studentStream ? await loadWeights(streamed) : {};
  const student = studentStream && { stream: studentStream, graph, weights: { ...original } };
  const teacher = teacherStream && { stream: teacherStream, graph, weights: original };

  const weights = { ...part.weights };
  for (const site of part.sites) {
    const layers = site.layers.filter((layer) => formats[prefix + layer]);
    let solver: Solver | undefined;
    if (student && layers.some((layer) => formats[prefix + layer].kind !== "float")) {
      solver = await prepareSolver(
        backend,
        await gatherStatistics(backend, site, student, teacher),
        site.residual,
        method,
      );
    }
    const given = layers.map((layer) => ({ weight: weights[`${layer}.weight`], encoding: formats[prefix + layer] }));
    for (const [index, weight] of (await encodeLayers(backend, given, method, solver)).entries()) {
      const [layer, name] = [layers[index], `${layers[index]}.weight`];
      weights[name] = weight;
      if (student && !head) student.weights[name] = await readFloats(weight);
      if (!student || weight.encoding.kind === "float") continue;
      const damping = solver?.rounding.damping;
      if (damping === undefined) fallbacks.push({ layer: prefix + layer, algorithm: "rtn" });
      else if (damping > method.damping) fallbacks.push({ layer: prefix + layer, algorithm: "gptq", damping });
    }
  }
  for (const side of head ? [] : [student, teacher]) await side?.stream.advance(side);
  return { ...part, weights };
}
