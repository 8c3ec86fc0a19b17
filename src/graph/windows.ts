/** The sliding windows of convolutions and pooling, as tables of indices, so that they become matrix products. */
import { elementCount, type Shape, type Tensor } from "../tensor/tensor.js";
import type { GraphBuilder } from "./builder.js";
import { intsAttribute, type Node } from "./graph.js";

/** By spatial axis. Place p of the narrow side and tap t meet place p × stride + t × dilation − before of the wide. */
export interface Window {
  /** A convolution's input, and a transposed one's output. */
  readonly wide: Shape;
  readonly narrow: Shape;
  readonly kernel: Shape;
  readonly strides: Shape;
  readonly dilations: Shape;
  readonly before: Shape;
}

/** `input` and `output` are the spatial sizes alone. */
export function windowOf(node: Node, input: Shape, output: Shape, kernel: Shape): Window {
  const transposed = node.op === "ConvTranspose";
  const [wide, narrow] = transposed ? [output, input] : [input, output];
  const list = (name: string, otherwise: number): Shape =>
    intsAttribute(
      node,
      name,
      kernel.map(() => otherwise),
    );
  const [strides, dilations, extra] = [list("strides", 1), list("dilations", 1), list("output_padding", 0)];
  const { auto_pad: auto = "NOTSET", output_shape: sized } = node.attributes;
  const before = kernel.map((size, i) => {
    if (!sized && !String(auto).startsWith("SAME")) return auto === "VALID" ? 0 : list("pads", 0)[i];
    const total = Math.max(0, (narrow[i] - 1) * strides[i] + (size - 1) * dilations[i] + 1 + extra[i] - wide[i]);
    return auto === "SAME_UPPER" ? Math.floor(total / 2) : Math.ceil(total / 2);
  });
  return { wide, narrow, kernel, strides, dilations, before };
}

/**
 * `[places, taps]`: the flat place of the wide side that each tap reads, or one past the last for padding. With
 * `reversed`, the places are the wide side's, and the entries the narrow side's.
 */
export function windowIndex(
  { wide, narrow, kernel, strides, dilations, before }: Window,
  reversed = false,
): Tensor<"int32"> {
  const [from, to] = reversed ? [wide, narrow] : [narrow, wide];
  const [places, taps, outside] = [from, kernel, to].map(elementCount);
  const data = new Int32Array(places * taps);
  for (let entry = 0; entry < data.length; entry++) {
    let [place, tap, index, step] = [Math.floor(entry / taps), entry % taps, 0, 1];
    for (let axis = kernel.length - 1; axis >= 0 && index < outside; axis--) {
      const [own, shift] = [place % from[axis], (tap % kernel[axis]) * dilations[axis] - before[axis]];
      const other = reversed ? (own - shift) / strides[axis] : own * strides[axis] + shift;
      index = Number.isInteger(other) && other >= 0 && other < to[axis] ? index + other * step : outside;
      step *= to[axis];
      place = Math.floor(place / from[axis]);
      tap = Math.floor(tap / kernel[axis]);
    }
    data[entry] = index;
  }
  return { dtype: "int32", shape: [places, taps], data };
}

/** From `[batch, channels, …]` to `[batch, places, channels]`. */
export function channelsLast(g: GraphBuilder, x: string): string {
  return g.op("Transpose", [g.op("Reshape", [x, g.int([0, 0, -1])])], { perm: [0, 2, 1] });
}

/** `[batch, places, taps, channels]`, for an `index` as `windowIndex` gives it. */
export function patches(g: GraphBuilder, x: string, index: string): string {
  return g.op("Gather", [g.op("Pad", [channelsLast(g, x), g.int([0, 0, 0, 0, 1, 0])]), index], { axis: 1 });
}
