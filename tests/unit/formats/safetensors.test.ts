import { readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { writeBytes } from "../../../src/core/files.js";
import { openShards } from "../../../src/formats/hf/shards.js";
import { openSafetensors, safetensorsBytes } from "../../../src/formats/safetensors.js";
import { InputError, UnsupportedError } from "../../../src/index.js";
import { floats, sourceOf } from "../../../src/tensor/tensor.js";
import { failureOf, MICRO, readJson, valuesOf } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { writeTinyModel } from "../../support/tiny.js";

const scratch = scratchFolders();

function fileOf(header: object, data: ArrayBufferView): string {
  const json = Buffer.from(JSON.stringify(header));
  const path = join(scratch(), "model.safetensors");
  const length = BigUint64Array.of(BigInt(json.length));
  writeFileSync(path, Buffer.concat([Buffer.from(length.buffer), json, Buffer.from(data.buffer)]));
  return path;
}

const ENTRY = { dtype: "F32", shape: [3, 2], data_offsets: [0, 24] };
const VALUES = Float32Array.of(1, 2, 3, 4, 5, 6);

describe("one file", () => {
  test("is read whole or by rows, even when its header leaves the data unaligned", async () => {
    const tensors = await openSafetensors(fileOf({ __metadata__: { a: "bcd" }, w: ENTRY }, VALUES));
    expect([...tensors.keys()]).toEqual(["w"]);
    expect(await tensors.get("w")?.read()).toEqual(floats([3, 2], VALUES));
    expect(await tensors.get("w")?.read([1, 3])).toEqual(floats([2, 2], Float32Array.of(3, 4, 5, 6)));
  });

  test("is written with every tensor aligned, and no gaps", async () => {
    const path = join(scratch(), "out.safetensors");
    const odd = sourceOf({ dtype: "uint8", shape: [3], data: Uint8Array.of(7, 8, 9) });
    await writeBytes(path, safetensorsBytes(Object.entries({ odd, w: sourceOf(floats([3, 2], VALUES)) })));
    const bytes = readFileSync(path);
    const start = 8 + bytes.readUInt32LE();
    expect(start % 8).toBe(0);
    expect(JSON.parse(bytes.toString("utf8", 8, start))).toMatchObject({
      w: ENTRY,
      odd: { dtype: "U8", shape: [3], data_offsets: [24, 27] },
    });
    expect([...bytes.subarray(start)]).toEqual([...new Uint8Array(VALUES.buffer), 7, 8, 9]);
  });

  test.each([0, 5, 20, -1])("is refused when cut off at %i", async (at) => {
    const path = fileOf({ w: ENTRY }, VALUES);
    truncateSync(path, at < 0 ? statSync(path).size + at : at);
    const error = await failureOf(openSafetensors(path));
    expect(error).toBeInstanceOf(InputError);
    expect(error.message).toMatch(/model\.safetensors .*cut off.*again/);
  });

  test.each([
    [{ shape: [2, 2] }, /w has the wrong length/],
    [{ shape: [-3, -2] }, /entry of w is malformed/],
    [{ dtype: "F8_E5M2" }, /w in .* has the type F8_E5M2/],
  ])("is refused with the entry %j", async (change, message) => {
    await expect(openSafetensors(fileOf({ w: { ...ENTRY, ...change } }, VALUES))).rejects.toThrow(message);
  });

  test("that is a Git LFS pointer says how to get the weights", async () => {
    const path = join(scratch(), "model.safetensors");
    writeFileSync(path, "version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 1234\n");
    await expect(openSafetensors(path)).rejects.toThrow(/Git LFS pointer.*git lfs pull/);
  });
});

describe("shards", () => {
  const INDEX = "model.safetensors.index.json";
  const sharded = () => writeTinyModel(join(scratch(), "model"), { config: MICRO, shardBytes: 40_000 });
  const shardsIn = (folder: string) => readdirSync(folder).filter((name) => name.endsWith(".safetensors"));

  test("hold the same tensors as one file", async () => {
    const folder = await sharded();
    expect(shardsIn(folder).length).toBeGreaterThan(2);
    expect(await valuesOf(folder)).toEqual(await valuesOf(await writeTinyModel(scratch(), { config: MICRO })));
  });

  test("a missing one is named", async () => {
    const folder = await sharded();
    const missing = shardsIn(folder)[1];
    rmSync(join(folder, missing));
    await expect(openShards(folder)).rejects.toThrow(`${missing} is missing`);
  });

  test("an index cannot name a file outside its folder", async () => {
    const folder = await sharded();
    const outside = join(folder, "..", "other.safetensors");
    writeFileSync(outside, readFileSync(fileOf({ w: ENTRY }, VALUES)));
    const { weight_map } = readJson(folder, INDEX);
    for (const w of ["../other.safetensors", outside]) {
      writeFileSync(join(folder, INDEX), JSON.stringify({ weight_map: { ...weight_map, w } }));
      await expect(openShards(folder)).rejects.toThrow(`names ${w}, which is not a safetensors file in its folder`);
    }
  });

  test("a folder with only a pickle is refused", async () => {
    const folder = scratch();
    writeFileSync(join(folder, "pytorch_model.bin"), "");
    const error = await failureOf(openShards(folder));
    expect(error).toBeInstanceOf(UnsupportedError);
    expect(error.message).toMatch(/pytorch_model\.bin.*safetensors/);
  });
});
