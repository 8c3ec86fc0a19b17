/** Calibrating the scales of activations and of the KV cache. Each spans the largest magnitude that was seen. */
import { type Backend, floatsIn } from "../../backends/backend.js";
import { SPANS } from "../../graph/rounding.js";
import { CACHE_LAYER, CACHE_SCALES, cachedValues, inputScaleName, roundingGraph } from "../../model/roundings.js";
import { makeSubBlock, type Site, type SubBlock } from "../../model/sub-block.js";
import { type Encoding, floatDTypeOf, type Weight, weightOf } from "../../model/weight.js";
import { siteInputs } from "../../runtime/routed.js";
import { type InputRounding, storableScale } from "../../tensor/codecs/codec.js";
import { NVFP4_RANGE } from "../../tensor/codecs/fp4.js";
import { narrow } from "../../tensor/float-formats.js";
import { type FloatDType, type Floats, floats } from "../../tensor/tensor.js";
import type { Side } from "../refit.js";
import { peakOf } from "./grid.js";

/** The largest magnitude over all batches. */
export async function peakOver({ stream }: Side, valuesOf: (batch: number) => Promise<Floats>): Promise<number> {
  let peak = 0;
  for (const batch of stream.batches.keys()) peak = Math.max(peak, peakOf((await valuesOf(batch)).data));
  return peak;
}

export function inputPeak(backend: Backend, site: Site, side: Side): Promise<number> {
  return peakOver(side, async (batch) => (await siteInputs(backend, site, batch, [side]))[0]);
}

function scaleFor({ type }: InputRounding, peak: number, dtype: FloatDType): Weight {
  // Any scale suits an input that was all zeros.
  const span = peak > 1e-20 ? peak : 1;
  if (type !== "int8" && type !== "fp8") return weightOf(floats([1], Float32Array.of(NVFP4_RANGE / span)));
  return weightOf(
    narrow(floats([1], Float32Array.of(storableScale({ scaleDType: dtype }, span / SPANS[type]))), dtype),
  );
}

/** The scales that the layers of a site need with these encodings, by name. They all get the same. */
export async function inputScales(
  backend: Backend,
  site: Site,
  side: Side,
  encodingOf: (layer: string) => Encoding | undefined,
): Promise<Record<string, Weight>> {
  const scales: Record<string, Weight> = {};
  let peak: number | undefined;
  for (const layer of site.layers) {
    const encoding = encodingOf(layer);
    const name = encoding?.inputs && inputScaleName(layer, encoding.inputs);
    if (!name || !encoding.inputs) continue;
    peak ??= await inputPeak(backend, site, side);
    scales[name] = scaleFor(encoding.inputs, peak, floatDTypeOf({ encoding }));
  }
  return scales;
}

/** @param plain the sub-block before its cache is rounded */
export async function cacheScales(plain: SubBlock, side: Side, encoding: Encoding): Promise<Record<string, Weight>> {
  const scales: Record<string, Weight> = {};
  if (!encoding.cache) return scales;
  for (const [index, value] of cachedValues(plain.graph).entries()) {
    const peak = await peakOver(side, (batch) => side.stream.value(batch, side, value));
    scales[CACHE_SCALES[index]] = scaleFor({ type: encoding.cache, per: "tensor" }, peak, floatDTypeOf({ encoding }));
  }
  return scales;
}

/** Rounds the input of `layer` as the runtime will. Its scale is among the side's weights. */
export function inputRounder(
  backend: Backend,
  side: Side,
  layer: string,
  rounding: InputRounding,
): (x: Floats) => Promise<Floats> {
  const name = inputScaleName(layer, rounding);
  const graph = roundingGraph(side.weights[`${layer}.weight`].shape[1], rounding, name ? ["scale"] : []);
  const [output] = graph.outputs.keys();
  return async (x) => floatsIn(await backend.run(graph, name ? { x, scale: side.weights[name] } : { x }), output);
}

/** Gives a sub-block whose weights have new encodings the graph and the scales that those call for, as `side` runs. */
export async function withCalibratedScales(backend: Backend, part: SubBlock, side: Side): Promise<SubBlock> {
  const weights = { ...part.weights };
  const encodingOf = (layer: string): Encoding | undefined => weights[`${layer}.weight`]?.encoding;
  for (const site of part.sites) Object.assign(weights, await inputScales(backend, site, side, encodingOf));
  const closing = encodingOf(CACHE_LAYER);
  if (closing) Object.assign(weights, await cacheScales(part, side, closing));
  return makeSubBlock(part.spec, (name) => weights[name]);
}
