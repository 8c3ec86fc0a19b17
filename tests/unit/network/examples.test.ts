import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import sharp from "sharp";
import { describe, expect, it } from "vitest";
import { openExamples } from "../../../src/data/examples/open.js";
import { readArrays } from "../../../src/formats/npy.js";
import type { Dim } from "../../../src/graph/graph.js";
import { Random } from "../../../src/tensor/random.js";
import { type DType, floats, int64s, type Tensor } from "../../../src/tensor/tensor.js";
import { npyBytes, writeNpz } from "../../support/networks.js";
import { scratchFolders } from "../../support/scratch.js";

const scratch = scratchFolders();
const takes = (shape: Dim[], dtype: DType = "float32") => new Map([["x", { dtype, shape }]]);
const bytes = (shape: number[], values: number[]): Tensor => ({ dtype: "uint8", shape, data: Uint8Array.from(values) });

function file(name: string, content: Uint8Array | string, folder = scratch()) {
  mkdirSync(dirname(join(folder, name)), { recursive: true });
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}

async function folderOf(colours: Record<string, number[]>) {
  const folder = scratch();
  for (const [name, [r, g, b]] of Object.entries(colours))
    file(
      name,
      await sharp({ create: { width: 6, height: 4, channels: 4, background: { r, g, b, alpha: 1 } } })
        .png()
        .toBuffer(),
      folder,
    );
  return folder;
}

async function first(...args: Parameters<typeof openExamples>) {
  const { x } = await (await openExamples(...args)).read([0]);
  return {
    shape: x.shape,
    values: Array.from(x.data as Float32Array, (value) => Math.round(1000 * Number(value)) / 1000),
  };
}

describe("a folder of images", () => {
  it("is resized, scaled and laid out as the model takes it", async () => {
    const folder = await folderOf({ "a.png": [255, 51, 0] });
    const scaling = { mean: [0.5, 0, 0], std: [0.25] };
    expect(await first(folder, takes(["n", 3, 1, 2]), scaling)).toEqual({
      shape: [1, 3, 1, 2],
      values: [2, 2, 0.8, 0.8, 0, 0],
    });
    expect(
      (
        await first(folder, takes([1, 1, 2, 3]).set("x", { dtype: "uint8", shape: [1, 2, 2, 3] }), {
          channel_order: "bgr",
        })
      ).values.slice(0, 4),
    ).toEqual([0, 51, 255, 0]);
    expect((await first(folder, takes(["n", 1, "h", "w"]), {})).shape).toEqual([1, 1, 4, 6]);
    expect((await first(folder, takes(["n", 3, "h", "w"]), { image_size: [5] })).shape).toEqual([1, 3, 5, 5]);
  });

  it.each([
    [
      ["dog/1.png", "cat/1.png", "cat/more/2.PNG"],
      [0, 0, 1],
    ],
    [
      ["10/a.png", "9/a.png"],
      [10, 9],
    ],
    [["a.png", "b.png", ".hidden/c.png"], undefined],
  ])("%j has the labels %j", async (names, labels) => {
    const source = await openExamples(
      await folderOf(Object.fromEntries(names.map((name) => [name, [0, 0, 0]]))),
      takes([1, 3, 2, 2]),
      {},
    );
    expect(source.labels && [...source.labels]).toEqual(labels);
  });

  it("names a file that is no image", async () => {
    await expect(openExamples(dirname(file("broken.jpg", "text")), takes([1, 3, 2, 2]), {})).rejects.toThrow(
      /broken.jpg cannot be read/,
    );
  });
});

it.each([1, 2])("reads CIFAR records with %i label bytes", async (count) => {
  const record = (label: number) => [
    ...[9, label].slice(-count),
    ...Array.from({ length: 3072 }, (_, i) => (i === 1024 + 33 ? 255 : 0)),
  ];
  const path = file("data.bin", Uint8Array.from([...record(3), ...record(7)]));
  expect((await openExamples(path, takes(["n", 3, 32, 32]), {})).labels).toEqual(Int32Array.of(3, 7));
  expect((await first(path, takes(["n", 3, 32, 32]), {})).values.indexOf(1)).toBe(1024 + 33);
  expect((await first(path, takes(["n", 32, 32, 3]), {})).values.indexOf(1)).toBe(3 * 33 + 1);
});

it("crops and flips by the seed", async () => {
  const pixels = Array.from({ length: 64 }, (_, i) => (i === 8 * 3 + 2 ? 255 : 0));
  const source = await openExamples(file("x.npy", npyBytes(bytes([1, 8, 8], pixels))), takes(["n", 1, 8, 8]), {});
  const places = async (kinds: ("crop" | "flip")[]) => {
    const { x } = await source.read(new Array(200).fill(0), { kinds, random: new Random(0) });
    return [...new Set([...(x.data as Float32Array)].flatMap((value, i) => (value ? [i % 64] : [])))].sort(
      (a, b) => a - b,
    );
  };
  expect(await places(["flip"])).toEqual([26, 29]);
  expect(await places(["crop"])).toEqual([17, 18, 19, 25, 26, 27, 33, 34, 35]);
});

describe("NumPy arrays", () => {
  it("feed each input by name, in its type", async () => {
    const path = writeNpz(join(scratch(), "data.npz"), {
      ids: { dtype: "int32", shape: [2, 3], data: Int32Array.of(1, 2, 3, 4, 5, 6) },
      x: { dtype: "float64", shape: [2, 1, 2], data: Float64Array.of(0.5, 1, 2, 3) },
      labels: int64s([2], [1, 0]),
    });
    const source = await openExamples(path, takes(["n", 2]).set("ids", { dtype: "int64", shape: ["n", "length"] }), {});
    expect(await source.read([1])).toEqual({
      ids: int64s([1, 3], [4, 5, 6]),
      x: floats([1, 2], Float32Array.of(2, 3)),
    });
    expect(source.labels).toEqual(Int32Array.of(1, 0));
  });

  it("may be big-endian and in Fortran's order", async () => {
    const stored = bytes([2, 3], [0, 1, 0, 4, 0, 2, 0, 5, 0, 3, 0, 6]);
    const arrays = await readArrays(file("x.npy", npyBytes(stored, "'descr': '>i2', 'fortran_order': True")));
    expect(arrays.get("arr_0")?.data).toEqual(Int16Array.of(1, 2, 3, 4, 5, 6));
  });

  it.each([
    ["x.npy", npyBytes(floats([2, 2]), "'descr': '|O', 'fortran_order': False"), {}, /pickled/],
    ["x.npy", npyBytes(floats([2, 2])).subarray(0, -1), {}, /cut off/],
    ["x.npy", npyBytes(floats([2, 3])), {}, /has arr_0 \[2,3\], and the model takes x \(float32 \[n,2\]\)/],
    ["x.npy", npyBytes(floats([1, 2], Float32Array.of(1, Number.NaN))), {}, /NaN/],
    ["x.npy", npyBytes(floats([2, 2])), { mean: [0.5] }, /fed as it is/],
    ["x.npz", "PK and no more", {}, /damaged archive/],
    ["x.bin", "short", {}, /CIFAR/],
    ["x.txt", "text", {}, /folder of images/],
  ])("%s is refused: case %#", async (name, content, options, message) => {
    await expect(openExamples(file(name, content), takes(["n", 2]), options)).rejects.toThrow(message);
  });
});
