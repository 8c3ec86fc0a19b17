import { afterAll, describe, expect, it } from "vitest";
import { floatsIn, type Values } from "../../../src/backends/backend.js";
import { openBackend } from "../../../src/backends/device.js";
import { rotary, selfAttention } from "../../../src/graph/attention.js";
import { differentiate, gradientOf } from "../../../src/graph/autodiff.js";
import { buildGraph, type GraphBuilder } from "../../../src/graph/builder.js";
import { GRADIENT_RULES } from "../../../src/graph/gradient-rules.js";
import type { Graph } from "../../../src/graph/graph.js";
import { causalConvolution, selectiveScan } from "../../../src/graph/state-space.js";
import { makeSubBlock, type SubBlockSpec } from "../../../src/model/sub-block.js";
import { placeholder } from "../../../src/model/weight.js";
import { type Floats, floats, int64s } from "../../../src/tensor/tensor.js";
import { BLOCK_LOSSES, blockLoss, summedCrossEntropy, summedKl } from "../../../src/train/losses.js";
import { type Case, NETWORK_CASES, op } from "../../support/gradient-cases.js";
import { randomFloats } from "../../support/tiny.js";

const backend = await openBackend();
afterAll(() => backend.close());

const POSITIONS = int64s([2, 3], [0, 1, 2, 0, 1, 2]);
const ROPE = { frequencies: [1, 0.3], scale: 1.1 };
const positions = (g: GraphBuilder) => g.input("positions", { dtype: "int64", shape: ["sequences", "length"] });

const withAxes = (name: string, axes: number[], keepdims: number): Case => ({
  shapes: [[2, 3, 4]],
  build: (g, [x]) => g.op(name, [x, g.int(axes)], { keepdims }),
});
const attention = (heads: number, kvHeads: number, window?: number): Case => ({
  shapes: [heads, kvHeads, kvHeads].map((count) => [6, 4 * count]),
  build: (g, x) => selfAttention(g, [...x, positions(g)], { heads, kvHeads, headDim: 4, window }),
});

const MATRIX = [3, 4];
const BROADCASTS = [
  [MATRIX, MATRIX],
  [MATRIX, [4]],
  [
    [3, 1],
    [2, 1, 4],
  ],
  [[], MATRIX],
];
const CASES: Record<string, Case[]> = {
  ...Object.fromEntries(["Identity", "Neg", "Exp", "Sigmoid"].map((name) => [name, [op(name, [MATRIX])]])),
  ...Object.fromEntries(["Log", "Sqrt"].map((name) => [name, [op(name, [MATRIX], {}, true)]])),
  ...Object.fromEntries(
    ["Add", "Sub", "Mul", "Div", "Max", "Min"].map((name) => [
      name,
      BROADCASTS.map((shapes) => op(name, shapes, {}, name === "Div")),
    ]),
  ),
  ...Object.fromEntries(
    ["ReduceSum", "ReduceMean"].map((name) => [
      name,
      [withAxes(name, [1], 1), withAxes(name, [0, -1], 0), op(name, [MATRIX], { keepdims: 0 })],
    ]),
  ),
  ...Object.fromEntries(
    ["Softmax", "LogSoftmax"].map((name) => [name, [op(name, [MATRIX]), op(name, [MATRIX], { axis: 0 })]]),
  ),
  Reshape: [{ shapes: [MATRIX], build: (g, [x]) => g.op("Reshape", [x, g.int([-1, 2])]) }],
  ...NETWORK_CASES,
  Transpose: [op("Transpose", [[2, 3, 4]], { perm: [1, 2, 0] })],
  GatherElements: [
    {
      shapes: [MATRIX],
      build: (g, [x]) => g.op("GatherElements", [x, g.constant(int64s([3, 2], [0, 0, 3, 1, 2, 2]))], { axis: 1 }),
    },
  ],
  Gemm: [
    op("Gemm", [MATRIX, [4, 2]]),
    op("Gemm", [MATRIX, [2, 4], [2]], { transB: 1 }),
    op("Gemm", [MATRIX, [3, 2], [4, 1]], { transA: 1, alpha: { float: 0.5 }, beta: { float: 2 } }),
    op("Gemm", [MATRIX, [2, 3], [4, 2]], { transA: 1, transB: 1 }),
  ],
  RMSNormalization: [
    op("RMSNormalization", [MATRIX, [4]], { epsilon: { float: 0.1 } }),
    op("RMSNormalization", [[2, 3, 4], MATRIX], { axis: 1 }),
  ],
  "mtcli.Rotary": [
    { shapes: [[6, 8]], build: (g, [x]) => rotary(g, x, positions(g), 2, ROPE) },
    { shapes: [[6, 12]], build: (g, [x]) => rotary(g, x, positions(g), 2, { ...ROPE, partial: true }) },
  ],
  "mtcli.SelfAttention": [
    attention(2, 2),
    attention(4, 2),
    attention(3, 1, 2),
    {
      shapes: [[6, 16], [6, 8], [6, 8], [4]],
      build: (g, [q, k, v, sinks]) =>
        selfAttention(g, [q, k, v, positions(g), sinks], { heads: 4, kvHeads: 2, headDim: 4, window: 2 }),
    },
  ],
  "mtcli.CausalConvolution": [
    {
      shapes: [
        [6, 2],
        [2, 1, 3],
      ],
      build: (g, [x, taps]) => causalConvolution(g, x, taps, positions(g), 3),
    },
  ],
  "mtcli.SelectiveScan": [
    {
      shapes: [
        [6, 8],
        [6, 4],
        [6, 6],
        [6, 6],
      ],
      build: (g, x) => selectiveScan(g, [...x, positions(g)], { heads: 4, headDim: 2, groups: 2, stateSize: 3 }),
    },
  ],
};

function graphOf({ shapes, build }: Case): Graph {
  return buildGraph((g) => {
    const inputs = shapes.map((shape, i) => g.input(`x${i}`, { dtype: "float32", shape }));
    g.output("output", build(g, inputs));
  });
}

/** Compares the gradient of Σ seed × output, for every value of every input, with central differences. */
async function expectFiniteDifferences(graph: Graph, inputs: Record<string, Floats>, others: Values = {}) {
  const feeds = { ...inputs, ...others, positions: POSITIONS };
  const output = async () => floatsIn(await backend.run(graph, feeds), "output");
  const seed = randomFloats([...(await output()).shape], 99);
  const loss = async () => (await output()).data.reduce((sum, value, i) => sum + value * seed.data[i], 0);
  const gradients = await backend.run(differentiate(graph, "output", Object.keys(inputs)), {
    ...feeds,
    [gradientOf("output")]: seed,
  });

  for (const [name, { shape, data }] of Object.entries(inputs)) {
    const gradient = floatsIn(gradients, gradientOf(name));
    expect(gradient.shape).toEqual(shape);
    const measured: number[] = [];
    for (const [i, value] of data.entries()) {
      data[i] = value + 2e-3;
      const [high, above] = [data[i], await loss()];
      data[i] = value - 2e-3;
      measured.push((above - (await loss())) / (high - data[i]));
      data[i] = value;
    }
    const size = Math.max(...measured.map(Math.abs));
    expect(size, name).toBeGreaterThan(1e-2);
    expect(Math.max(...measured.map((value, i) => Math.abs(value - gradient.data[i]))), name).toBeLessThan(
      5e-3 * size + 5e-4,
    );
  }
}

function inputsOf({ shapes, positive }: Case) {
  const tensors = shapes.map((shape, i) => randomFloats(shape, i + 1));
  if (positive) for (const { data } of tensors) data.set(data.map((value) => 0.5 + Math.abs(value)));
  return Object.fromEntries(tensors.map((tensor, i) => [`x${i}`, tensor]));
}

describe("gradients equal finite differences", () => {
  it("has a case for every rule", () => {
    expect([...Object.keys(CASES), "Round", "QuantizeLinear", "DequantizeLinear"].sort()).toEqual(
      Object.keys(GRADIENT_RULES).sort(),
    );
  });

  it.each(Object.entries(CASES))("of %s", async (_, cases) => {
    for (const own of cases) {
      const [graph, inputs] = [graphOf(own), inputsOf(own)];
      // As an imported graph has them from its trial run.
      const [{ outputs }] = graph.nodes.slice(-2);
      const { output } = await backend.run(graph, { ...inputs, positions: POSITIONS });
      await expectFiniteDifferences({ ...graph, shapes: new Map([[outputs[0], output.shape]]) }, inputs);
    }
  });

  const normed = { hiddenSize: 6, normEpsilon: 1e-5 };
  it.each<SubBlockSpec>([
    {
      kind: "attention",
      ...normed,
      heads: 2,
      kvHeads: 1,
      headDim: 4,
      rope: ROPE,
      qkvBias: true,
      outputBias: true,
      qkNorm: true,
    },
    { kind: "ffn", ...normed, width: 5, bias: true },
    {
      kind: "ffn",
      ...normed,
      width: 5,
      bias: false,
      activation: "geglu",
      normOffset: 1,
      postNorm: true,
      scaledEmbedding: true,
    },
    {
      kind: "moe",
      ...normed,
      width: 4,
      bias: true,
      experts: 3,
      perToken: 2,
      activation: "clamped-swiglu",
      routing: { scores: "softmax", normalize: true, scale: 1 },
    },
    { kind: "mamba", ...normed, heads: 2, headDim: 2, groups: 1, stateSize: 2, kernel: 2, bias: true, convBias: true },
    { kind: "head", ...normed, vocabSize: 7 },
  ])("of a whole $kind", async (spec) => {
    const { graph, weights } = makeSubBlock(spec, (_, shape) =>
      placeholder(shape, { kind: "float", dtype: "float32" }),
    );
    const values = Object.entries(weights).map(([name, { shape }], i) => [
      name,
      randomFloats([...shape], i, shape.length > 1 ? 0.5 : 1),
    ]);
    await expectFiniteDifferences(graph, { hidden: randomFloats([6, 6], 50), ...Object.fromEntries(values) });
  });

  it("of experts with a shared one, where no token reaches the last", async () => {
    const routing = { scores: "sigmoid", normalize: true, scale: 2.5 } as const;
    const { graph, weights } = makeSubBlock(
      {
        kind: "moe",
        ...normed,
        width: 3,
        bias: false,
        experts: 3,
        perToken: 2,
        activation: "relu2",
        sharedWidth: 2,
        routing,
      },
      (_, shape) => placeholder(shape, { kind: "float", dtype: "float32" }),
    );
    const all = Object.entries(weights).map(
      ([name, { shape }], i) => [name, randomFloats([...shape], i, 0.7)] as const,
    );
    const isIdle = (name: string) => name.includes("experts.2") || name.endsWith("correction_bias");
    const inputs = { hidden: randomFloats([6, 6], 50), ...Object.fromEntries(all.filter(([name]) => !isIdle(name))) };
    const idle = Object.fromEntries(all.filter(([name]) => isIdle(name)));
    idle["mlp.gate.e_score_correction_bias"].data.set([0, 0, -5]);
    await expectFiniteDifferences(graph, inputs, idle);

    const feeds = { ...inputs, ...idle, [gradientOf("output")]: inputs.hidden };
    const gradients = await backend.run(differentiate(graph, "output", Object.keys(idle)), feeds);
    for (const [name, { shape }] of Object.entries(idle))
      expect(gradients[gradientOf(name)]).toMatchObject(floats(shape));
  });

  const other = (g: GraphBuilder) => g.constant(randomFloats([6, 4], 7));
  it.each<[string, Case["build"]]>([
    ...BLOCK_LOSSES.map((loss): [string, Case["build"]] => [
      loss,
      (g, [x]) => blockLoss(g, loss, x, other(g), positions(g)),
    ]),
    ["the KL", (g, [x]) => summedKl(g, x, other(g))],
    [
      "the cross-entropy",
      (g, [x]) => summedCrossEntropy(g, x, g.constant(int64s([6, 1], [0, 3, 1, 1, 2, 0])), g.float(0.5)),
    ],
  ])("of %s", async (_, build) => {
    const own = { shapes: [[6, 4]], build };
    await expectFiniteDifferences(graphOf(own), inputsOf(own));
  });
});

it("passes a gradient straight through a rounding, as finite differences over a whole step do", async () => {
  const graph = graphOf(op("Round", [[3]]));
  const at = async (shift: number) =>
    floatsIn(
      await backend.run(graph, { x0: floats([3], Float32Array.of(0.2 + shift, -1.7 + shift, 4.4 + shift)) }),
      "output",
    ).data;
  const [above, below] = [await at(0.5), await at(-0.5)];
  const feeds = { x0: floats([3]), [gradientOf("output")]: floats([3], Float32Array.of(1, 1, 1)) };
  const gradient = floatsIn(await backend.run(differentiate(graph, "output", ["x0"]), feeds), gradientOf("x0"));
  expect(gradient.data).toEqual(above.map((value, i) => value - below[i]));
});

it("passes it through quantizing too, but not for values past the range", async () => {
  const graph = graphOf({
    shapes: [[3]],
    build(g, [x]) {
      const grid = [g.float(0.1), g.constant({ dtype: "uint8", shape: [], data: Uint8Array.of(10) })];
      return g.op("DequantizeLinear", [g.op("QuantizeLinear", [x, ...grid]), ...grid]);
    },
  });
  const feeds = {
    x0: floats([3], Float32Array.of(-3, 0.44, 30)),
    [gradientOf("output")]: floats([3], Float32Array.of(2, 2, 2)),
  };
  expect([...(await backend.run(differentiate(graph, "output", ["x0"]), feeds))[gradientOf("x0")].data]).toEqual([
    0, 2, 0,
  ]);
});

it("gives zeros for an input that the output does not depend on", async () => {
  const graph = graphOf({ shapes: [[2], [3]], build: (g, [x]) => g.op("Neg", [x]) });
  const feeds = { x0: floats([2]), x1: randomFloats([3]), [gradientOf("output")]: randomFloats([2]) };
  expect(floatsIn(await backend.run(differentiate(graph, "output", ["x1"]), feeds), gradientOf("x1"))).toEqual(
    floats([3]),
  );
});

it("names an operator that has no rule", () => {
  expect(() => differentiate(graphOf(op("Atan", [[2]])), "output", ["x0"])).toThrow(
    /no gradient for the operator Atan/,
  );
});
