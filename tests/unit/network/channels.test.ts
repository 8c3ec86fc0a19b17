import { join } from "node:path";
import fc from "fast-check";
import { afterAll, describe, expect, it } from "vitest";
import { openBackend } from "../../../src/backends/device.js";
import { EXPORTERS } from "../../../src/formats/exporters.js";
import { readNetwork } from "../../../src/formats/onnx/import/network.js";
import { buildGraph } from "../../../src/graph/builder.js";
import { sizeOf } from "../../../src/model/model.js";
import { type Network, wiringOf } from "../../../src/model/network.js";
import { layersOf, totalMacs } from "../../../src/model/network-layers.js";
import { fastnasSchema } from "../../../src/modes/fastnas/config.js";
import { trimmed, trimmingOf } from "../../../src/modes/fastnas/realize.js";
import { Space } from "../../../src/modes/fastnas/space.js";
import { load } from "../../../src/runtime/network-stream.js";
import { Random } from "../../../src/tensor/random.js";
import { type Floats, floats } from "../../../src/tensor/tensor.js";
import { type Net, runFile, smallCnn, smallEncoder, writeNetwork } from "../../support/networks.js";
import { scratchFolders } from "../../support/scratch.js";
import { randomFloats } from "../../support/tiny.js";
import { largestGap } from "../../support/uneven.js";

const scratch = scratchFolders();
const backend = await openBackend();
afterAll(() => backend.close());

const open = (describe: (g: Net) => void) => readNetwork(writeNetwork(join(scratch(), "net.onnx"), describe), backend);
const spaceOf = (network: Network, settings = {}) =>
  new Space(network, fastnasSchema.parse({ constraints: { flops: "100%" }, channel_divisor: 1, ...settings }));

/** Cuts random units, and compares the saved file with the original in which each layer's input has those channels at 0. */
async function expectPrunedEqualsMasked(network: Network, x: Floats, seed: number) {
  const [space, random] = [spaceOf(network), new Random(seed)];
  const subnet = space.dimensions.map(({ choices }) => 1 + random.integer(choices.length - 1));
  const orders = space.dimensions.map(({ group }) => random.shuffled([...(group?.units.keys() ?? [])]));
  const { model, kept } = trimmed(network, trimmingOf(space, subnet, orders));
  const folder = scratch();
  await EXPORTERS.onnx.write(model, folder, () => {});

  const { graph, weights } = await load(wiringOf(network));
  const layers = layersOf(wiringOf(network));
  const masked = buildGraph((g) => {
    const here = g.inline(
      graph,
      (name, type) => g.input(name, type),
      (node) => {
        const layer = layers.find(({ weight }) => weight === node.inputs[1]);
        const own = layer && kept[layer.input];
        if (!own) return undefined;
        const shape = (graph.shapes?.get(layer.input) ?? []).map((size, axis) => (axis === own.axis ? size : 1));
        const mask = floats(
          shape,
          floats(shape).data.map((_, channel) => Number(own.indices.includes(channel))),
        );
        return [g.op(node.op, node.inputs.with(0, g.op("Mul", [node.inputs[0], g.constant(mask)])), node.attributes)];
      },
    );
    g.output("result", here("logits"));
  });
  const [expected, { logits }] = [
    (await backend.run(masked, { ...weights, x })).result as Floats,
    await runFile(backend, join(folder, "model.onnx"), { x }),
  ];
  expect(largestGap(logits.data, expected.data)).toBeLessThan(1e-4 * Math.max(1, ...expected.data.map(Math.abs)));
  const saved = await readNetwork(join(folder, "model.onnx"), backend);
  expect({ flops: totalMacs(saved), params: sizeOf(saved).parameters }).toEqual(space.costsOf(subnet));
  return space;
}

/** Each takes a value of 8 channels, and gives one of 8. `ones` is a kernel of size 1 for the rank at hand. */
type Step = (g: Net, x: string, ones: number[]) => string;
const conv = (g: Net, x: string, ones: number[], inputs = 8, outputs = 8, group = 1) =>
  g.conv(x, inputs, outputs, { kernel: ones.with(0, 3), group });
const perChannel = (g: Net, ones: number[]) => g.random([8, ...ones], 0.3, 1);
const last = (ones: number[]) => [0, ...ones.map((_, i) => i + 2), 1];
const first = (ones: number[]) => [0, ones.length + 1, ...ones.map((_, i) => i + 1)];

const STEPS: Record<string, Step> = {
  conv,
  grouped: (g, x, ones) => conv(g, x, ones, 8, 8, 2),
  depthwise: (g, x, ones) => conv(g, conv(g, x, ones, 8, 16, 8), ones, 16),
  transposed: (g, x, ones) => g.op("ConvTranspose", [x, g.random([8, 8, ...ones], 0.4), g.random([8])]),
  "grouped transposed": (g, x, ones) => g.op("ConvTranspose", [x, g.random([8, 4, ...ones], 0.4)], { group: 2 }),
  "batch norm": (g, x) => g.op("Sigmoid", [g.norm(x, 8)]),
  "instance norm": (g, x) =>
    g.op("InstanceNormalization", [x, g.random([8]), g.random([8])], { epsilon: { float: 0.1 } }),
  "group norm": (g, x) =>
    g.op("GroupNormalization", [x, g.random([8]), g.random([8])], { num_groups: 4, epsilon: { float: 0.1 } }),
  residual: (g, x, ones) => g.op("Add", [x, conv(g, g.relu(conv(g, x, ones)), ones)]),
  scaled: (g, x, ones) => g.op("PRelu", [g.op("Mul", [perChannel(g, ones), x]), perChannel(g, ones)]),
  excitation(g, x, ones) {
    const pooled = g.op("ReduceMean", [x, g.int(ones.map((_, i) => i + 2))], { keepdims: 0 });
    const gate = g.op("Unsqueeze", [
      g.op("Sigmoid", [g.dense(g.relu(g.dense(pooled, 8, 4)), 4, 8)]),
      g.int(ones.map((_, i) => i + 2)),
    ]);
    return g.op("Mul", [x, g.op("Expand", [gate, g.op("Shape", [x])])]);
  },
  "concat(x, x)": (g, x, ones) => conv(g, g.op("Concat", [x, x], { axis: 1 }), ones, 16),
  concat: (g, x, ones) => g.op("Concat", [conv(g, x, ones, 8, 3), conv(g, x, ones, 8, 5)], { axis: 1 }),
  "one output": (g, x, ones) => g.op("Mul", [x, g.op("Sigmoid", [conv(g, x, ones, 8, 1)])]),
  "depthwise, then split"(g, x, ones) {
    const [a, b] = g.multi("Split", [conv(g, x, ones, 8, 8, 8)], 2, { axis: 1, num_outputs: 2 });
    return g.op("Concat", [conv(g, b, ones, 4, 4), a], { axis: 1 });
  },
  "slice and pad"(g, x, ones) {
    const piece = g.op("Slice", [x, g.int([2]), g.int([-2]), g.int([1])]);
    return g.op("Add", [g.op("Pad", [piece, g.int([1, 3]), "", g.int([1])]), conv(g, x, ones)]);
  },
  "channels last": (g, x, ones) =>
    g.op("Transpose", [g.dense(g.op("Transpose", [x], { perm: last(ones) }), 8, 8)], { perm: first(ones) }),
  reshape: (g, x) => g.op("Reshape", [g.relu(g.op("Reshape", [x, g.int([0, 8, -1])])), g.op("Shape", [x])]),
  "chunk, with bounds from the shape"(g, x, ones) {
    const all = g.op("Gather", [g.op("Shape", [x]), g.int([1])]);
    const half = g.op("Div", [all, g.int([2])]);
    const [a, b] = [
      [g.int([0]), half],
      [half, all],
    ].map((bounds) => g.op("Slice", [x, ...bounds, g.int([1])]));
    return g.op("Concat", [a, conv(g, b, ones, 4, 4)], { axis: 1 });
  },
  "heads that are sized by another value"(g, x, ones) {
    const [batch, channels] = [0, 1].map((axis) => g.op("Gather", [g.op("Shape", [x]), g.int([axis])]));
    const sizes = g.op("Concat", [batch, g.int([2]), g.op("Div", [channels, g.int([2])]), g.int([-1])], { axis: 0 });
    const mixed = g.op("Softmax", [g.op("Reshape", [conv(g, x, ones), sizes])], { axis: 2 });
    const scaled = g.op("Mul", [mixed, g.op("Cast", [channels], { to: 1 })]);
    return conv(g, g.op("Reshape", [scaled, g.op("Shape", [x])]), ones);
  },
  "pool and resize"(g, x, ones) {
    const pooled = g.op("MaxPool", [x], { kernel_shape: ones.with(0, 2), strides: ones.with(0, 2) });
    return g.op("Resize", [pooled, "", "", g.op("Shape", [x])]);
  },
};

function chain(names: string[], rank: number, flattens: boolean) {
  const [ones, sizes] = [new Array(rank).fill(1), [4, 2, 2].slice(0, rank)];
  const describe = (g: Net) => {
    const x = names.reduce(
      (value, name) => STEPS[name](g, value, ones),
      conv(g, g.feed("x", ["batch", 2, ...sizes]), ones, 2),
    );
    const size = 8 * sizes.reduce((a, b) => a * b);
    if (flattens) g.output("logits", g.dense(g.op("Reshape", [x, g.int([-1, size])]), size, 3));
    else g.classify(x, 8);
  };
  return { describe, x: randomFloats([3, 2, ...sizes]) };
}

describe("pruned equals masked", () => {
  it.each(Object.keys(STEPS).filter((name) => !name.startsWith("heads")))(
    "through %s, with only the outputs frozen",
    async (name) => {
      const { describe, x } = chain([name], 2, name.length % 2 === 0);
      const space = await expectPrunedEqualsMasked(await open(describe), x, 1);
      expect(space.dimensions.length).toBeGreaterThan(0);
      expect(space.frozen.filter(({ reason }) => !/output|no smaller width|broadcast/.test(reason))).toEqual([]);
    },
  );

  it("beside frozen heads that take their sizes from a pruned value", async () => {
    const { describe, x } = chain(["heads that are sized by another value"], 2, false);
    expect((await expectPrunedEqualsMasked(await open(describe), x, 1)).dimensions).toHaveLength(2);
  });

  it("over random graphs of one to three spatial axes", () =>
    fc.assert(
      fc.asyncProperty(
        fc.array(fc.constantFrom(...Object.keys(STEPS)), { minLength: 2, maxLength: 6 }),
        fc.integer({ min: 1, max: 3 }),
        fc.boolean(),
        fc.nat(),
        async (names, rank, flattens, seed) => {
          const { describe, x } = chain(names, rank, flattens);
          await expectPrunedEqualsMasked(await open(describe), x, seed);
        },
      ),
      { numRuns: Number(process.env.MTCLI_RUNS ?? 40), seed: 6 },
    ));
});

describe("the search space", () => {
  it("has one width for the layers that a shortcut joins", async () => {
    const { dimensions } = spaceOf(await open(smallCnn));
    expect(dimensions.map(({ group }) => group?.members.map(({ name }) => name.replace(/_\d+$/, "")))).toEqual([
      ["stem", "block/second", "BatchNormalization"],
      ["block/first", "BatchNormalization"],
      ["last"],
    ]);
  });

  it("has an encoder's FFN, and says why not its heads", async () => {
    const { dimensions, frozen } = spaceOf(await open(smallEncoder));
    expect(dimensions.map(({ name }) => name)).toEqual(["up"]);
    expect(frozen).toContainEqual({ layer: "query", reason: expect.stringMatching(/a Reshape across them/) });
  });

  const withUnknown = (g: Net) => {
    const mixed = g.op("LRN", [g.conv(g.feed("x", [1, 3, 4, 4]), 3, 8, { name: "before" })], { size: 3 }, "mixer");
    g.classify(g.conv(mixed, 8, 8, { name: "after" }), 8);
  };

  it("freezes what reaches an unknown operator, and names the smallest bound", async () => {
    const network = await open(withUnknown);
    const { dimensions, frozen } = spaceOf(network);
    expect(dimensions.map(({ name }) => name)).toEqual(["after"]);
    expect(frozen[0]).toEqual({
      layer: "before",
      reason: "its channels reach the operator LRN (mixer), which cannot be traced",
    });
    const least = 16 * 27 * 8 + 16 * 72 + 4;
    expect(() => spaceOf(network, { constraints: { flops: "1%" } })).toThrow(
      new RegExp(`can be met is flops=${least} .* before is frozen`),
    );
    expect(spaceOf(network, { constraints: { flops: least } }).standIn()).toEqual([7]);
  });

  it("follows rules by type and glob, of which later ones win", async () => {
    const rules = {
      "nn.Conv2d": { "*": { channel_divisor: 4 }, "*fir*": { channels_ratio: [0.5], kernel_size: [1, 2] }, last: null },
    };
    const { dimensions, frozen } = spaceOf(await open(smallCnn), { rules });
    expect(dimensions.map(({ name, choices }) => [name, choices])).toEqual([
      ["stem", [8, 4]],
      ["block/first", [16, 8]],
      ["block/first (kernel)", [3, 1]],
    ]);
    expect(frozen).toContainEqual({ layer: "last", reason: "a rule freezes last" });
    expect(
      spaceOf(await open(smallCnn), { rules: { batch_norm: { feature_divisor: 8 } } }).dimensions[0].choices,
    ).toEqual([16, 8]);
  });

  it("offers no kernel that SAME padding would move off its centre", async () => {
    const network = await open((g) => {
      const same = { auto_pad: "SAME_UPPER", strides: [2, 2] };
      g.classify(g.op("Conv", [g.feed("x", [1, 3, 8, 8]), g.random([8, 3, 5, 5])], same, "strided"), 8);
    });
    const { dimensions } = spaceOf(network, { rules: { Conv: { kernel_size: [1, 3] } } });
    expect(dimensions.at(-1)).toMatchObject({ name: "strided (kernel)", choices: [5, 3] });
  });

  it.each([
    [{ Conv4: {} }, /Did you mean Conv\?/],
    [{ Conv: { "layer9*": null } }, /matches no layer. Such layers have names like stem/],
  ])("refuses the rules %j", async (rules, message) => {
    const network = await open(smallCnn);
    expect(() => spaceOf(network, { rules })).toThrow(message);
  });
});
