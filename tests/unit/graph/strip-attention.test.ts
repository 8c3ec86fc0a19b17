import { expect, test } from "vitest";
import { floatsIn } from "../../../src/backends/backend.js";
import { selfAttention, toStandardOperators } from "../../../src/graph/attention.js";
import { buildGraph } from "../../../src/graph/builder.js";
import { STRIPS_FROM, withAttentionInStrips } from "../../../src/graph/strip-attention.js";
import { positionsOf } from "../../../src/runtime/stream.js";
import { sharedEngine } from "../../support/engine.js";
import { maxDifference } from "../../support/numbers.js";
import { randomFloats } from "../../support/tiny.js";

const { backend } = await sharedEngine();

test.each([
  { heads: 6, kvHeads: 2, length: STRIPS_FROM + 3 },
  { heads: 2, kvHeads: 2, length: 8 },
  { heads: 4, kvHeads: 1, length: 45, window: 7 },
])("attention in strips equals ONNX's operator: %j", async ({ length, ...shape }) => {
  const graph = buildGraph((g) => {
    const inputs = [g.input("q"), g.input("k"), g.input("v"), g.input("positions", { dtype: "int64" })];
    g.output("y", selfAttention(g, inputs, { ...shape, headDim: 8 }));
  });
  const [q, k, v] = [shape.heads, shape.kvHeads, shape.kvHeads].map((n, i) => randomFloats([2 * length, 8 * n], i));
  const feeds = { q, k, v, positions: positionsOf({ sequences: 2, length }) };
  const expected = floatsIn(await backend.run(toStandardOperators(graph), feeds), "y");
  for (const own of [graph, withAttentionInStrips(graph)]) {
    const found = floatsIn(await backend.run(own, feeds), "y");
    expect(found.shape).toEqual(expected.shape);
    expect(maxDifference(found.data, expected.data)).toBeLessThan(1e-5);
  }
});
