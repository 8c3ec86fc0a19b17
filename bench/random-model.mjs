/** Checkpoints of seeded random weights, in the shape of a published model. They are never whole in memory. */
import { copyFile, mkdir, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { outlineHfModel, readHfConfig } from "../dist/formats/hf/read.js";
import { writeShards } from "../dist/formats/hf/shards.js";
import { weightsOf } from "../dist/model/model.js";
import { narrow } from "../dist/tensor/float-formats.js";
import { Random } from "../dist/tensor/random.js";
import { bytesOf, floats } from "../dist/tensor/tensor.js";
import { dataFile, smolLM2 } from "./inputs.mjs";

/** Drawing billions of numbers would take minutes, so each weight is a random pick from these. */
const POOL = 1 << 16;
const PIECE = 1 << 22;

function randomSource(name, shape, pool) {
  const count = shape.reduce((all, size) => all * size, 1);
  async function* bytes() {
    if (shape.length === 1) return yield bytesOf(narrow(floats(shape, new Float32Array(count).fill(1)), "bfloat16"));
    let state = 1 + new Random(0, name).integer(2 ** 30);
    for (let start = 0; start < count; start += PIECE) {
      const data = new Uint16Array(Math.min(PIECE, count - start));
      for (let i = 0; i < data.length; i++) {
        state ^= state << 13;
        state ^= state >>> 17;
        state ^= state << 5;
        data[i] = pool[state >>> 16];
      }
      yield bytesOf({ data });
    }
  }
  return { dtype: "bfloat16", shape, bytes };
}

/** `name` is a folder of hf-configs, and `changes` are laid over its config. The tokenizer is SmolLM2's. */
export async function writeRandomModel(folder, name, changes = {}) {
  const config = JSON.parse(await readFile(dataFile("hf-configs", name, "config.json"), "utf8"));
  await mkdir(folder, { recursive: true });
  await writeFile(join(folder, "config.json"), JSON.stringify({ ...config, ...changes }));
  for (const file of ["tokenizer.json", "tokenizer_config.json"])
    await copyFile(join(smolLM2, file), join(folder, file));

  const random = new Random(0, "pool");
  const pool = narrow(
    floats(
      [POOL],
      Float32Array.from({ length: POOL }, () => 0.02 * random.normal()),
    ),
    "bfloat16",
  );
  const model = await outlineHfModel(await readHfConfig(folder), () => undefined);
  const groups = [...weightsOf(model)].map(([key, { shape }]) => [[key, randomSource(key, shape, pool.data)]]);
  await writeShards(folder, groups);
  return folder;
}
