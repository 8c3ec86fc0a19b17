import { mkdirSync, readFileSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { create } from "@bufbuild/protobuf";
import { FunctionProtoSchema, type ModelProto, NodeProtoSchema, StringStringEntryProtoSchema } from "onnx-buf";
import { afterAll, describe, expect, it } from "vitest";
import { openBackend } from "../../../src/backends/device.js";
import { readModelProto } from "../../../src/formats/onnx/import/file.js";
import { readNetwork } from "../../../src/formats/onnx/import/network.js";
import { attributeProto } from "../../../src/graph/proto.js";
import { checkFidelity, compress, InputError, inspect } from "../../../src/index.js";
import { type Net, runFile, setOpset, smallCnn, smallEncoder, writeNetwork } from "../../support/networks.js";
import { failureOf } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { randomFloats } from "../../support/tiny.js";
import { largestGap } from "../../support/uneven.js";

const scratch = scratchFolders();
const backend = await openBackend();
afterAll(() => backend.close());

const write = (describe: (g: Net) => void, edit?: (model: ModelProto) => void) =>
  writeNetwork(join(scratch(), "net.onnx"), describe, edit);

async function converted(model: string, feeds: Parameters<typeof runFile>[2]) {
  const output = scratch();
  await compress({ model, output, modes: [], fidelity: null });
  const file = join(output, "onnx/model.onnx");
  const [before, after] = [await runFile(backend, model, feeds), await runFile(backend, file, feeds)];
  expect(Object.keys(after)).toEqual(Object.keys(before));
  for (const [name, { shape, data }] of Object.entries(before)) {
    expect(after[name].shape).toEqual(shape);
    expect(largestGap(after[name].data, data)).toBeLessThan(1e-5);
  }
  return readModelProto(file);
}

const image = randomFloats([3, 3, 8, 8]);

describe("with no modes, a file computes the same", () => {
  it("and keeps its names, metadata, operator set and free sizes", async () => {
    const model = write(smallCnn, (own) => {
      setOpset(15)(own);
      Object.assign(own, {
        producerName: "someone",
        docString: "A network",
        modelVersion: 7n,
        metadataProps: [create(StringStringEntryProtoSchema, { key: "classes", value: "a,b" })],
      });
    });
    const [before, after] = [await readModelProto(model), await converted(model, { image })];
    expect({ ...after, graph: undefined }).toEqual({ ...before, graph: undefined });
    for (const key of ["input", "output", "node", "name"] as const)
      expect(after.graph?.[key]).toEqual(before.graph?.[key]);
  });

  it("from operator set 9, with the forms that have changed since", async () => {
    const describe = (g: Net) => {
      const cut = g.op(
        "Slice",
        [g.op("Pad", [g.feed("image", [3, 3, 8, 8])], { pads: [0, 0, 1, 1, 0, 0, 0, 2], value: { float: 0.5 } })],
        { starts: [1], ends: [2 ** 40], axes: [2] },
      );
      const large = g.op("Upsample", [g.op("Clip", [cut], { min: { float: -1 } }), g.float([1, 1, 2, 1.5])]);
      const [a, b] = g.multi("Split", [g.op("Softmax", [large], { axis: 2 })], 2, { axis: 2 });
      g.output("mean", g.op("Unsqueeze", [g.op("ReduceMean", [a], { axes: [1], keepdims: 0 })], { axes: [0] }));
      g.output("top", g.multi("TopK", [g.op("Dropout", [b], { ratio: { float: 0.3 } })], 2, { k: 2 })[0]);
    };
    expect((await converted(write(describe, setOpset(9)), { image })).opsetImport[0].version).toBe(13n);
  });

  it("with its constants folded", async () => {
    const describe = (g: Net) =>
      g.output(
        "y",
        g.op("MatMul", [g.feed("image", [3, 3, 8, 8]), g.op("Transpose", [g.op("Neg", [g.random([5, 8])])])]),
      );
    expect((await converted(write(describe), { image })).graph?.node.map(({ opType }) => opType)).toEqual([
      "MatMul",
      "Identity",
    ]);
  });

  it("with a branch that reads outer values, and a function of its own", async () => {
    const node = (opType: string, input: string[], output: string, rest = {}) =>
      create(NodeProtoSchema, { opType, input, output: [output], ...rest });
    const branch = (opType: string) => ({
      name: opType,
      node: [node(opType, ["scaled"], `${opType}/y`, { attribute: [attributeProto("axes", [1])] })],
      output: [{ name: `${opType}/y` }],
    });
    const describe = (g: Net) => {
      g.op("local.Leak", [g.conv(g.feed("image", [3, 3, 8, 8]), 3, 4)], { slope: { float: 0.3 } }, "scaled");
      g.op("Greater", [g.op("ReduceMax", ["scaled"], { keepdims: 0 }), g.float(0)], {}, "condition");
      g.output("y", "y");
    };
    const model = write(describe, (own) => {
      setOpset(17)(own);
      const attribute = Object.entries({ then_branch: "ReduceMean", else_branch: "ReduceMin" }).map(([name, op]) => ({
        name,
        type: 5,
        g: branch(op),
      }));
      own.graph?.node.push(node("If", ["condition"], "y", { attribute }));
      const body = [
        node("LeakyRelu", ["in"], "out", { attribute: [{ name: "alpha", type: 1, refAttrName: "slope" }] }),
      ];
      own.functions.push(
        create(FunctionProtoSchema, {
          domain: "local",
          name: "Leak",
          input: ["in"],
          output: ["out"],
          attribute: ["slope"],
          node: body,
          opsetImport: [own.opsetImport[0]],
        }),
      );
    });
    expect((await converted(model, { image })).functions).toEqual([]);
  });

  it("and the check, on noise, finds no error, but does for another model", async () => {
    const model = write(smallEncoder);
    const { fidelity } = await compress({ model, output: scratch(), modes: [] });
    expect(fidelity?.onnx.outputs).toEqual([{ name: "states", kind: "values", relative_error: 0 }]);
    const other = write(smallEncoder, ({ graph }) => graph?.initializer[0].rawData.reverse().fill(0, 0, 6400));
    const { outputs, bands } = await checkFidelity({ base: model, candidate: other });
    expect([outputs?.[0].relative_error, bands.verdict]).toEqual([
      expect.toSatisfy((error) => error > 0.1),
      "high risk",
    ]);
  });
});

it("cuts a network where one tensor carries all the state, and counts its multiply-accumulates", async () => {
  const model = write(smallCnn);
  const { blocks } = await readNetwork(model, backend);
  expect(blocks.map(({ parts }) => parts[0].graph.nodes.filter(({ op }) => /Conv|Gemm/.test(op)).length)).toEqual([
    1, 2, 1, 1,
  ]);
  expect((await readNetwork(write(smallEncoder), backend)).blocks).toHaveLength(2);
  expect((await inspect(model)).network?.macs).toBe(64 * 9 * (3 * 8 + 2 * 8 * 16) + 16 * 9 * 8 * 16 + 16 * 4);
});

describe("external data", () => {
  /** The data goes to `file`, and the model names `location`. */
  function external(location: string, file = location) {
    const folder = join(scratch(), "model");
    mkdirSync(folder);
    return writeNetwork(join(folder, "net.onnx"), smallCnn, ({ graph }) => {
      const pieces: Uint8Array[] = [new Uint8Array(3)];
      for (const tensor of graph?.initializer ?? []) {
        const place = { location, offset: Buffer.concat(pieces).length, length: tensor.rawData.length };
        pieces.push(tensor.rawData);
        const externalData = Object.entries(place).map(([key, value]) =>
          create(StringStringEntryProtoSchema, { key, value: `${value}` }),
        );
        Object.assign(tensor, { rawData: new Uint8Array(), dataLocation: 1, externalData });
      }
      writeFileSync(join(folder, file), Buffer.concat(pieces));
    });
  }

  it("is read", async () => {
    expect((await converted(external("weights.bin"), { image })).graph?.initializer[0].rawData.length).toBeGreaterThan(
      0,
    );
  });

  it("is refused outside the model's folder, also behind a link", async () => {
    await expect(inspect(external("../weights.bin"))).rejects.toThrow(/outside its own folder/);
    const linked = external("link.bin", "../weights.bin");
    await expect(inspect(linked)).rejects.toThrow(/link.bin, which is not there/);
    symlinkSync("../weights.bin", join(dirname(linked), "link.bin"));
    await expect(inspect(linked)).rejects.toThrow(/outside its own folder/);
  });

  it("is refused when it is cut off", async () => {
    const model = external("weights.bin");
    truncateSync(join(dirname(model), "weights.bin"), 2000);
    await expect(inspect(model)).rejects.toThrow(/weights.bin ends before the tensor/);
  });
});

describe("bad files", () => {
  const withBytes = (bytes: Uint8Array | string) => {
    const path = join(scratch(), "bad.onnx");
    writeFileSync(path, bytes);
    return path;
  };
  const whole = () => readFileSync(write(smallCnn));

  it.each([
    ["text", () => "Not found", /not a whole ONNX model/],
    ["a web page", () => "<html>Not found</html>", /web page/],
    ["empty", () => "", /no graph/],
    ["cut off", () => whole().subarray(0, 5000), /cut off/],
    ["cut off after the graph", () => whole().subarray(0, -4), /not a whole ONNX model/],
    ["a pointer", () => "version https://git-lfs.github.com/spec/v1\noid sha256:0\n", /git lfs pull/],
  ])("%s", async (_, bytes, message) => {
    const error = await failureOf(compress({ model: withBytes(bytes()), output: scratch(), modes: [] }));
    expect(error).toBeInstanceOf(InputError);
    expect(error.message).toMatch(message);
  });

  it.each<[string, (g: Net) => string, RegExp]>([
    ["an input of terabytes", (g) => g.relu(g.feed("x", [1, 3, 1e6, 1e6])), /more than 1 GiB/],
    [
      "an axis far out of range",
      (g) => g.op("Add", [g.feed("x", [1, 3]), g.random([3])], { broadcast: 1, axis: -(2 ** 31) }),
      /no present form/,
    ],
  ])("with %s can only be converted", async (_, build, message) => {
    expect((await inspect(write((g) => g.output("y", build(g)), setOpset(6)))).unsupported).toMatch(message);
  });

  it("with a layer of the wrong form", async () => {
    const model = write(smallCnn, ({ graph }) => graph?.node[0].attribute.push(attributeProto("group", "one")));
    await expect(inspect(model)).rejects.toThrow(/not a whole ONNX model: the group of the Conv stem/);
  });

  it("with an operator that the engine lacks can be converted, and no more", async () => {
    const model = write((g) => g.classify(g.op("vendor.Mystery", [g.conv(g.feed("image", [1, 3, 8, 8]), 3, 4)]), 4));
    const report = await compress({ model, output: scratch(), modes: [] });
    expect([report.fidelity, report.notes[0]]).toEqual([null, expect.stringMatching(/not checked.*Mystery/)]);
    await expect(compress({ model, output: scratch(), modes: ["quantize"] })).rejects.toThrow(
      /cannot work on .*Mystery/,
    );
  });
});
