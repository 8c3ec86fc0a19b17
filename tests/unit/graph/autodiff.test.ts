import { afterAll, describe, expect, it } from "vitest";
import { floatsIn, type Values } from "../../../src/backends/backend.js";
import { openBackend } from "../../../src/backends/device.js";
import { differentiate, gradientOf } from "../../../src/graph/autodiff.js";
import type { GraphBuilder } from "../../../src/graph/builder.js";
import { GRADIENT_RULES } from "../../../src/graph/gradient-rules.js";
import type { Graph } from "../../../src/graph/graph.js";
import { makeSubBlock, type SubBlockSpec } from "../../../src/model/sub-block.js";
import { placeholder } from "../../../src/model/weight.js";
import { type Floats, floats, int64s } from "../../../src/tensor/tensor.js";
import { BLOCK_LOSSES, blockLoss, summedCrossEntropy, summedKl } from "../../../src/train/losses.js";
import {
  CASES,
  type Case,
  graphOf,
  inputsOf,
  measuredGraph,
  op,
  POSITIONS,
  positions,
  ROPE,
} from "../../support/gradient-cases.js";
import { randomFloats } from "../../support/tiny.js";

const backend = await openBackend();
afterAll(() => backend.close());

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

describe("gradients equal finite differences", () => {
  it("has a case for every rule", () => {
    expect([...Object.keys(CASES), "Round", "QuantizeLinear", "DequantizeLinear"].sort()).toEqual(
      Object.keys(GRADIENT_RULES).sort(),
    );
  });

  it.each(Object.entries(CASES))("of %s", async (_, cases) => {
    for (const own of cases) await expectFiniteDifferences((await measuredGraph(backend, own)).graph, inputsOf(own));
  });

  it("through a mask and a count that follow from the input", async () => {
    const own: Case = {
      shapes: [[3, 4]],
      build(g, [x]) {
        const [mask, count] = [g.op("Greater", [x, g.float(0)], {}, "mask"), g.op("Size", [x], {}, "count")];
        return g.op("Div", [g.op("Mul", [x, g.op("Cast", [mask], { to: 1 })]), g.op("Cast", [count], { to: 1 })]);
      },
    };
    const shapes = new Map(Object.entries({ mask: [3, 4], count: [] }));
    await expectFiniteDifferences({ ...graphOf(own), shapes }, inputsOf(own));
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
