import { createHash } from "node:crypto";
import { readAhead } from "../core/ahead.js";
import { InputError } from "../core/errors.js";
import { hashOf } from "../core/hash.js";
import { type Monitor, startTask } from "../core/monitor.js";
import { firstNonFinite } from "../tensor/float-formats.js";
import { elementCount, floats } from "../tensor/tensor.js";
import { allBlocks, type Model, weightsOf } from "./model.js";
import { isQuantized, piecesOf, type Weight, weightBytes } from "./weight.js";

const DAMAGED = "The checkpoint is damaged, or overflowed when it was saved: download or save it again.";

const digests = new WeakMap<Weight, string>();

/**
 * A hash of the model's structure and values, by which cached work is keyed. Each weight is read once, and that
 * reading also refuses an Inf or a NaN.
 */
export async function fingerprint(model: Model, monitor: Monitor = {}, remedy = DAMAGED): Promise<string> {
  const weights = [...weightsOf(model)];
  const unread = weights.filter(([, weight]) => !digests.has(weight));
  if (unread.length > 0) {
    const total = unread.reduce((sum, [, weight]) => sum + weightBytes(weight), 0);
    const advance = startTask(monitor, "Checking weights", total, "bytes");
    for await (const [[, weight], digest] of readAhead(unread, ([name, weight]) => digestOf(name, weight, remedy))) {
      digests.set(weight, digest);
      advance(weightBytes(weight));
    }
  }
  return hashOf([
    allBlocks(model).map(({ parts }) => parts.map(({ spec }) => spec)),
    weights.map(([name, weight]) => [name, weight.encoding, digests.get(weight)]),
  ]);
}

async function digestOf(name: string, weight: Weight, remedy: string): Promise<string> {
  const hash = createHash("sha256");
  for await (const [rows, stored] of readAhead(piecesOf(weight), (rows) => weight.read(rows), 1)) {
    const values = isQuantized(stored)
      ? floats([stored.shape[0], stored.scales.length / stored.shape[0]], stored.scales)
      : stored;
    const bad = firstNonFinite(values);
    if (bad >= 0) {
      const row = rows[0] + Math.floor(bad / elementCount(values.shape.slice(1)));
      throw new InputError(`The tensor ${name} holds an Inf or a NaN (at index ${row} of its first axis). ${remedy}`);
    }
    hash.update(values.data);
    if (!isQuantized(stored)) continue;
    for (const array of [stored.codes, stored.zeroPoints, stored.offsets, stored.stored]) hash.update(array ?? "");
  }
  return hash.digest("hex");
}
