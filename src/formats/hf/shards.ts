import { readdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { InputError, UnsupportedError } from "../../core/errors.js";
import { statIfThere, writeBytes } from "../../core/files.js";
import { formatJson, isObject, readJsonObject } from "../../core/json.js";
import { byteLength, type TensorSource } from "../../tensor/tensor.js";
import { type FileTensor, openSafetensors, safetensorsBytes } from "../safetensors.js";

export const SINGLE_FILE = "model.safetensors";
export const INDEX_FILE = "model.safetensors.index.json";
const SHARD_BYTES = 5e9;

export async function hasWeights(folder: string): Promise<boolean> {
  return Boolean((await statIfThere(join(folder, SINGLE_FILE))) ?? (await statIfThere(join(folder, INDEX_FILE))));
}

/** The files that the folder's index names, sorted. Each is in the folder itself. Undefined when there is no index. */
export async function readShardNames(folder: string): Promise<string[] | undefined> {
  const path = join(folder, INDEX_FILE);
  const index = await readJsonObject(path);
  if (!index) return undefined;
  const named = isObject(index.weight_map) ? [...new Set(Object.values(index.weight_map))] : [];
  if (named.length === 0) throw new InputError(`${path} has no weight_map. Download it again.`);
  const shards = named.map((shard) => (typeof shard === "string" ? shard : JSON.stringify(shard)));
  const stray = shards.find((shard) => !/^[^/\\:\0]*\.safetensors$/.test(shard));
  if (stray === undefined) return shards.sort();
  throw new InputError(`${path} names ${stray}, which is not a safetensors file in its folder. Download it again.`);
}

/** The tensors of a folder. As in transformers, a single file wins over an index that lies beside it. */
export async function openShards(folder: string): Promise<Map<string, FileTensor>> {
  if (await statIfThere(join(folder, SINGLE_FILE))) return openSafetensors(join(folder, SINGLE_FILE));
  const shards = await readShardNames(folder);
  if (!shards) throw await noWeights(folder);

  const tensors = new Map<string, FileTensor>();
  for (const shard of shards) {
    if (!(await statIfThere(join(folder, shard)))) {
      throw new InputError(`The shard ${shard} is missing from ${folder}, whose index names it. Finish the download.`);
    }
    for (const [name, tensor] of await openSafetensors(join(folder, shard))) tensors.set(name, tensor);
  }
  return tensors;
}

export const PICKLE_NAME = /^pytorch_model.*\.bin$|\.(pt|pth|ckpt|pkl)$/i;

export function pickleRefusal(what: string): InputError {
  return new UnsupportedError(
    `${what}, which can run code, so mtcli does not open it. ` +
      "Get the model's safetensors files, or convert it with transformers' save_pretrained.",
  );
}

async function noWeights(folder: string): Promise<InputError> {
  const names = (await readdir(folder)).sort();
  const named = (pattern: RegExp): string | undefined => names.find((name) => pattern.test(name));
  const [unfinished, shard, other, pickle] = [
    /\.safetensors\.(crdownload|download|part|incomplete)$/,
    /-\d+-of-\d+\.safetensors$/,
    /(?<!^adapter_model)\.safetensors$/,
    PICKLE_NAME,
  ].map(named);
  if (unfinished) return new InputError(`${folder} has ${unfinished}, a download that is not done. Finish it.`);
  if (shard)
    return new InputError(`${folder} has ${shard} but no ${INDEX_FILE}, which lists the shards. Download it too.`);
  if (other === SINGLE_FILE)
    return new InputError(`${join(folder, other)} is a link to a file that is gone. Download it again.`);
  if (pickle) return pickleRefusal(`${folder} has its weights only as a pickle (${pickle})`);
  const remedy = other ? `If ${other} is the weights, rename it.` : "Download the weights too.";
  return new InputError(`${folder} has no ${SINGLE_FILE} and no ${INDEX_FILE}. ${remedy}`);
}

/** Writes one file, or shards and their index. The tensors of one entry of `groups` stay in one shard. */
export async function writeShards(
  folder: string,
  groups: readonly (readonly [string, TensorSource][])[],
  shardBytes = SHARD_BYTES,
): Promise<void> {
  const shards: [string, TensorSource][][] = [];
  let [total, inShard] = [0, 0];
  for (const group of groups) {
    const bytes = group.reduce((sum, [, source]) => sum + byteLength(source), 0);
    if (shards.length === 0 || inShard + bytes > shardBytes) {
      shards.push([]);
      inShard = 0;
    }
    shards[shards.length - 1].push(...group);
    inShard += bytes;
    total += bytes;
  }
  if (shards.length === 1) return writeBytes(join(folder, SINGLE_FILE), safetensorsBytes(shards[0]));

  const digits = (count: number): string => String(count).padStart(5, "0");
  const weightMap: Record<string, string> = {};
  for (const [index, shard] of shards.entries()) {
    const file = `model-${digits(index + 1)}-of-${digits(shards.length)}.safetensors`;
    await writeBytes(join(folder, file), safetensorsBytes(shard));
    for (const [name] of shard) weightMap[name] = file;
  }
  await writeFile(join(folder, INDEX_FILE), formatJson({ metadata: { total_size: total }, weight_map: weightMap }));
}
