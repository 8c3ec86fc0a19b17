/** Small seeded ONNX files, and data for them. */
import { writeFileSync } from "node:fs";
import { toBinary } from "@bufbuild/protobuf";
import { zipSync } from "fflate";
import { type ModelProto, ModelProtoSchema } from "onnx-buf";
import type { Backend, Values } from "../../src/backends/backend.js";
import { GraphBuilder } from "../../src/graph/builder.js";
import type { Attributes, Dim } from "../../src/graph/graph.js";
import { toModelProto } from "../../src/graph/proto.js";
import { bytesOf, type DType, elementCount, type Floats, type Tensor } from "../../src/tensor/tensor.js";
import { randomFloats } from "./tiny.js";

export class Net extends GraphBuilder {
  private seed = 0;

  feed(name: string, shape: Dim[], dtype: DType = "float32") {
    return this.input(name, { dtype, shape });
  }

  random(shape: number[], scale = 1, mean = 0) {
    const tensor = randomFloats(shape, ++this.seed, scale);
    tensor.data.set(tensor.data.map((value) => value + mean));
    return this.constant(tensor);
  }

  /** With a bias, and pads that keep the size. */
  conv(
    x: string,
    inputs: number,
    outputs: number,
    { kernel = [3, 3], group = 1, name = undefined as string | undefined, ...rest } = {},
  ) {
    const shape = [outputs, inputs / group, ...kernel];
    const pads = [...kernel, ...kernel].map((size) => size >> 1);
    const weights = [this.random(shape, (2 / elementCount(shape.slice(1))) ** 0.5), this.random([outputs], 0.2)];
    return this.op("Conv", [x, ...weights], { pads, group, ...(rest as Attributes) }, name);
  }

  norm(x: string, channels: number) {
    return this.op("BatchNormalization", [x, ...[1, 0, 0, 1].map((mean) => this.random([channels], 0.1, mean))]);
  }

  dense(x: string, inputs: number, outputs: number, name?: string) {
    return this.op("Add", [
      this.op("MatMul", [x, this.random([inputs, outputs], inputs ** -0.5)], {}, name),
      this.random([outputs], 0.1),
    ]);
  }

  relu(x: string) {
    return this.op("Relu", [x]);
  }

  /** From `[batch, channels, …]` to the output "logits". */
  classify(x: string, channels: number, classes = 4) {
    const pooled = this.op("Flatten", [this.op("GlobalAveragePool", [x])]);
    const weights = [this.random([classes, channels], 1), this.random([classes], 0.1)];
    this.output("logits", this.op("Gemm", [pooled, ...weights], { transB: 1 }, "logits"));
  }
}

/** Nodes are named after their first output. */
export function writeNetwork(path: string, describe: (g: Net) => void, edit?: (model: ModelProto) => void) {
  const g = new Net();
  describe(g);
  const model = toModelProto(g.build());
  edit?.(model);
  writeFileSync(path, toBinary(ModelProtoSchema, model));
  return path;
}

export const setOpset = (version: number) => (model: ModelProto) => {
  model.opsetImport[0].version = BigInt(version);
};

/** A stem, a residual block with batch norms, and a strided layer, on 8 × 8 images. */
export function smallCnn(g: Net, batch: Dim = "batch") {
  const stem = g.relu(g.conv(g.feed("image", [batch, 3, 8, 8]), 3, 8, { name: "stem" }));
  const inner = g.relu(g.norm(g.conv(stem, 8, 16, { name: "block/first" }), 16));
  const joined = g.relu(g.op("Add", [g.norm(g.conv(inner, 16, 8, { name: "block/second" }), 8), stem]));
  g.classify(g.relu(g.conv(joined, 8, 16, { name: "last", strides: [2, 2] })), 16);
}

/** One block of an encoder in BERT's form, with 2 heads of 16 and an FFN of 64. */
export function smallEncoder(g: Net) {
  const [ids, mask] = ["ids", "mask"].map((name) => g.feed(name, ["batch", "length"], "int64"));
  const layerNorm = (x: string) => g.op("LayerNormalization", [x, g.random([32], 0.1, 1), g.random([32], 0.1)]);
  const x = layerNorm(g.op("Gather", [g.random([50, 32]), ids]));
  const heads = (name: string, perm: number[]) =>
    g.op("Transpose", [g.op("Reshape", [g.dense(x, 32, 32, name), g.int([0, 0, 2, 16])])], { perm });
  const hidden = g.op("Mul", [
    g.op("Sub", [g.op("Cast", [g.op("Unsqueeze", [mask, g.int([1, 2])])], { to: 1 }), g.float(1)]),
    g.float(1e4),
  ]);
  const scores = g.op("Div", [g.op("MatMul", [heads("query", [0, 2, 1, 3]), heads("key", [0, 2, 3, 1])]), g.float(4)]);
  const mixed = g.op("MatMul", [g.op("Softmax", [g.op("Add", [scores, hidden])]), heads("value", [0, 2, 1, 3])]);
  const merged = g.op("Reshape", [g.op("Transpose", [mixed], { perm: [0, 2, 1, 3] }), g.int([0, 0, 32])]);
  const y = layerNorm(g.op("Add", [g.dense(merged, 32, 32, "mix"), x]));
  const up = g.dense(y, 32, 64, "up");
  const gelu = g.op("Mul", [up, g.op("Add", [g.op("Erf", [g.op("Div", [up, g.float(Math.SQRT2)])]), g.float(1)])]);
  g.output("states", layerNorm(g.op("Add", [g.dense(gelu, 64, 32, "down"), y])));
}

const DESCRIPTIONS: Partial<Record<DType, string>> = {
  float32: "<f4",
  float64: "<f8",
  int64: "<i8",
  int32: "<i4",
  uint8: "|u1",
};

export function npyBytes(tensor: Tensor, header = `'descr': '${DESCRIPTIONS[tensor.dtype]}', 'fortran_order': False`) {
  const text = `{${header}, 'shape': (${tensor.shape.join(", ")},), }\n`;
  return Buffer.concat([
    Buffer.from("\x93NUMPY\x01\x00", "latin1"),
    Buffer.from(Uint16Array.of(text.length).buffer),
    Buffer.from(text),
    bytesOf(tensor),
  ]);
}

export function writeNpz(path: string, arrays: Record<string, Tensor>) {
  writeFileSync(
    path,
    zipSync(Object.fromEntries(Object.entries(arrays).map(([name, tensor]) => [`${name}.npy`, npyBytes(tensor)]))),
  );
  return path;
}

/** Smooth images of bytes, `[count, 8, 8, 3]`, each with a tint of its own. */
export function someImages(count: number, seed = 0): Tensor {
  const [tints, grain] = [randomFloats([count, 3], seed, 60).data, randomFloats([count, 8, 8, 3], seed, 25).data];
  const data = Uint8ClampedArray.from(grain, (value, i) => 128 + value + tints[3 * Math.floor(i / 192) + (i % 3)]);
  return { dtype: "uint8", shape: [count, 8, 8, 3], data: new Uint8Array(data.buffer) };
}

/** As the engine runs the file. */
export async function runFile(backend: Backend, path: string, feeds: Values) {
  const session = await backend.openFile(path);
  return (await session.run(feeds).finally(session.close)) as Record<string, Floats>;
}
