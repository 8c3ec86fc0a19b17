/**
 * Opens GGUF files. No length in a header is trusted before it is checked against the file's size.
 *
 * @huggingface/gguf is not used, as it drops a leading U+FEFF from every string, which changes real vocabularies.
 */

import { InputError, UnsupportedError } from "../../core/errors.js";
import { statIfThere } from "../../core/files.js";
import type { JsonObject } from "../../core/json.js";
import { formatList } from "../../core/units.js";
import { BLOCK_TYPES } from "../../tensor/ggml/types.js";
import { isFloatDType } from "../../tensor/tensor.js";
import { checkInput, readRange } from "../input-file.js";
import {
  DEFAULT_ALIGNMENT,
  MAGIC,
  paddingAfter,
  type TensorHeader,
  type TensorType,
  TYPE_IDS,
  tensorBytes,
  VALUE_TYPES,
  type ValueType,
} from "./container.js";

export interface GgufTensor extends TensorHeader {
  /** Some of its bytes. No file stays open. */
  read(start: number, length: number): Promise<Uint8Array>;
}

export interface GgufFile {
  readonly path: string;
  readonly metadata: JsonObject;
  readonly tensors: ReadonlyMap<string, GgufTensor>;
}

/** The largest vocabularies take about 20 MB and 500,000 merges. */
const MAX_HEADER_BYTES = 1 << 27;
const MAX_ITEMS = 1 << 23;
const MAX_ENTRIES = 1 << 16;
const FIRST_READ_BYTES = 1 << 23;
const MAX_RANK = 4;

const TYPES = new Map(Object.entries(TYPE_IDS).map(([name, id]) => [id, name as TensorType]));

/** Most need GGML's codebooks. */
const UNREAD_TYPES: Record<number, string> = {
  16: "iq2_xxs",
  17: "iq2_xs",
  18: "iq3_xxs",
  19: "iq1_s",
  21: "iq3_s",
  22: "iq2_s",
  29: "iq1_m",
  34: "tq1_0",
  40: "nvfp4",
  41: "q1_0",
  42: "q2_0",
};

const SCALARS: Partial<Record<ValueType, [bytes: number, read: (bytes: Buffer) => number | boolean]>> = {
  uint8: [1, (bytes) => bytes.readUInt8()],
  int8: [1, (bytes) => bytes.readInt8()],
  uint16: [2, (bytes) => bytes.readUInt16LE()],
  int16: [2, (bytes) => bytes.readInt16LE()],
  uint32: [4, (bytes) => bytes.readUInt32LE()],
  int32: [4, (bytes) => bytes.readInt32LE()],
  float32: [4, (bytes) => bytes.readFloatLE()],
  bool: [1, (bytes) => bytes[0] !== 0],
  uint64: [8, (bytes) => Number(bytes.readBigUInt64LE())],
  int64: [8, (bytes) => Number(bytes.readBigInt64LE())],
  float64: [8, (bytes) => bytes.readDoubleLE()],
};

export function damaged(path: string, cause: string): InputError {
  return new InputError(`${path} is not a whole GGUF file: ${cause}. Download or export it again.`);
}

/** The header goes on past the bytes that have been read. */
class NeedsMore extends Error {}

class Cursor {
  position = 0;
  private itemsLeft = MAX_ITEMS;

  constructor(
    private readonly bytes: Buffer,
    private readonly fileSize: number,
    readonly path: string,
  ) {}

  take(length: number): Buffer {
    const end = this.position + length;
    if (end > this.fileSize) throw damaged(this.path, "it is cut off in its header");
    if (end > MAX_HEADER_BYTES) throw damaged(this.path, "its header has an impossible length");
    if (end > this.bytes.length) throw new NeedsMore();
    this.position = end;
    return this.bytes.subarray(end - length, end);
  }

  uint32(): number {
    return this.take(4).readUInt32LE();
  }

  uint64(): number {
    return Number(this.take(8).readBigUInt64LE());
  }

  string(): string {
    return this.take(this.uint64()).toString();
  }

  count(most: number): number {
    const count = this.uint64();
    if (count > most) throw damaged(this.path, `its header has an impossible count, ${count}`);
    return count;
  }

  value(type = VALUE_TYPES[this.uint32()]): unknown {
    if (type === "string") return this.string();
    if (type === "array") return this.list();
    const scalar = SCALARS[type];
    if (!scalar) throw damaged(this.path, "its header has a value of an unknown type");
    return scalar[1](this.take(scalar[0]));
  }

  private list(): unknown[] {
    const type = VALUE_TYPES[this.uint32()];
    // llama.cpp refuses lists of lists too.
    if (type === undefined || type === "array") throw damaged(this.path, "its header has a list of an unknown type");
    const count = this.count(this.itemsLeft);
    this.itemsLeft -= count;
    const items: unknown[] = [];
    while (items.length < count) items.push(this.value(type));
    return items;
  }
}

function checkStart(cursor: Cursor): void {
  const { path } = cursor;
  const start = cursor.take(8);
  if (start.toString("latin1", 0, 4) !== MAGIC) throw damaged(path, `it does not start with "${MAGIC}"`);
  const version = start.readUInt32LE(4);
  if (version === 2 || version === 3) return;
  const kind = version % 0x10000 === 0 && version > 0 ? "big-endian" : `of version ${version}`;
  throw new UnsupportedError(`${path} is ${kind}. Give a little-endian GGUF file of version 2 or 3.`);
}

interface Entry {
  name: string;
  shape: number[];
  id: number;
  offset: number;
}

function parseHeader(cursor: Cursor): { metadata: JsonObject; entries: Entry[]; length: number } {
  checkStart(cursor);
  const [tensorCount, keyCount] = [cursor.count(MAX_ENTRIES), cursor.count(MAX_ENTRIES)];
  const metadata = Object.fromEntries(Array.from({ length: keyCount }, () => [cursor.string(), cursor.value()]));
  const entries = Array.from({ length: tensorCount }, (): Entry => {
    const [name, rank] = [cursor.string(), cursor.uint32()];
    if (rank === 0 || rank > MAX_RANK) throw damaged(cursor.path, `it has a tensor of ${rank} dimensions`);
    const shape = Array.from({ length: rank }, () => cursor.uint64()).reverse();
    return { name, shape, id: cursor.uint32(), offset: cursor.uint64() };
  });
  return { metadata, entries, length: cursor.position };
}

async function readHeader(path: string, size: number): Promise<ReturnType<typeof parseHeader>> {
  for (let length = FIRST_READ_BYTES; ; length *= 4) {
    const bytes = await readRange(path, 0, Math.min(length, size));
    try {
      return parseHeader(new Cursor(bytes, size, path));
    } catch (error) {
      if (!(error instanceof NeedsMore)) throw error;
    }
  }
}

function requireKnownTypes(path: string, entries: readonly Entry[]): void {
  const unknown = entries.filter(({ id }) => !TYPES.has(id));
  if (unknown.length === 0) return;
  const names = [...new Set(unknown.map(({ id }) => UNREAD_TYPES[id] ?? `number ${id}`))];
  throw new UnsupportedError(
    `${path} stores ${formatList(unknown.map(({ name }) => name))} in the type ${names.join(", ")}, which mtcli does ` +
      `not read. Use a file of these types: ${[...TYPES.values()].join(", ")}.`,
  );
}

async function openPart(path: string): Promise<GgufFile> {
  const size = await checkInput(path);
  const { metadata, entries, length } = await readHeader(path, size);
  const alignment = Number(metadata["general.alignment"] ?? DEFAULT_ALIGNMENT);
  if (!Number.isInteger(Math.log2(alignment)) || alignment < 1) throw damaged(path, "its alignment is no power of 2");
  requireKnownTypes(path, entries);

  const tensors = new Map<string, GgufTensor>();
  let end = 0;
  for (const { name, shape, id, offset } of entries.toSorted((a, b) => a.offset - b.offset)) {
    const type = TYPES.get(id) as TensorType;
    if (
      shape.includes(0) ||
      (!isFloatDType(type) && (shape.length === 1 || shape[shape.length - 1] % BLOCK_TYPES[type].size !== 0))
    ) {
      throw damaged(path, `${name} cannot have the shape [${shape}] in ${type}`);
    }
    if (tensors.has(name)) throw damaged(path, `it has ${name} twice`);
    if (offset < end) throw damaged(path, `${name} overlaps another tensor`);
    end = offset + tensorBytes({ type, shape });
    const data = length + paddingAfter(length, alignment);
    if (data + end > size) throw damaged(path, `it is cut off before the end of ${name}`);
    const read = (start: number, count: number): Promise<Uint8Array> => readRange(path, data + offset + start, count);
    tensors.set(name, { name, type, shape, read });
  }
  return { path, metadata, tensors };
}

/** How llama.cpp names the parts of a split model. */
export const PART_NAME = /-(\d{5})-of-(\d{5})\.gguf$/i;

/** Reads the header, and checks every tensor against the file's size. Any part of a split model stands for all. */
export async function openGguf(path: string): Promise<GgufFile> {
  const given = await openPart(path);
  const count = Number(given.metadata["split.count"] ?? 1);
  if (!(count > 1)) return given;
  if (Number(PART_NAME.exec(path)?.[2]) !== count) {
    throw new InputError(`${path} is one of ${count} parts. Keep their names, which end like -00001-of-0000N.gguf.`);
  }
  const parts: GgufFile[] = [];
  for (let part = 1; part <= count; part++) {
    const own = path.replace(/\d{5}(?=-of-\d{5}\.gguf$)/i, String(part).padStart(5, "0"));
    if (!(await statIfThere(own)))
      throw new InputError(`The part ${own} is missing. Download all ${count} into one folder.`);
    parts.push(await openPart(own));
  }
  return { path, metadata: parts[0].metadata, tensors: new Map(parts.flatMap(({ tensors }) => [...tensors])) };
}
