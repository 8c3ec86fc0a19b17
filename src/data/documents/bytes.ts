/** The bytes of a data file, unpacked if it is gzip. */
import { createReadStream } from "node:fs";
import { open } from "node:fs/promises";
import { pipeline } from "node:stream";
import { createGunzip } from "node:zlib";
import { InputError, messageOf } from "../../core/errors.js";
import { formatBytes } from "../../core/units.js";
import type { Span } from "./spans.js";

/** A shard of C4 is under 1 GB. All of it is unpacked twice: for its size, and for the parts to read. */
const MAX_UNPACKED_BYTES = 4e9;

export interface OpenFile {
  path: string;
  size: number;
  packed: boolean;
  /** Gives fewer bytes at the end of the file. */
  read(span: Span): Promise<Buffer>;
  /** Promises that nothing before `offset` will be read any more. */
  skipTo(offset: number): void;
  close(): Promise<unknown>;
}

export async function openBytes(path: string, size: number): Promise<OpenFile> {
  const handle = await open(path);
  const read = async ({ start, end }: Span): Promise<Buffer> => {
    const buffer = Buffer.alloc(Math.max(0, Math.min(end, size) - start));
    const { bytesRead } = await handle.read(buffer, 0, buffer.length, start);
    return buffer.subarray(0, bytesRead);
  };
  if ((await read({ start: 0, end: 2 })).toString("latin1") !== "\x1f\x8b")
    return { path, size, packed: false, read, skipTo: () => {}, close: () => handle.close() };
  await handle.close();
  return openGzip(path);
}

async function* unpack(path: string): AsyncGenerator<Buffer, void> {
  try {
    // Its errors come through the last stream.
    yield* pipeline(createReadStream(path), createGunzip({ chunkSize: 1 << 18 }), () => {});
  } catch (error) {
    throw new InputError(`${path} is cut off or damaged gzip (${messageOf(error)}). Download or pack it again.`);
  }
}

/** Holds only the bytes from the last `skipTo` to the furthest read. */
async function openGzip(path: string): Promise<OpenFile> {
  let size = 0;
  for await (const { length } of unpack(path)) {
    size += length;
    if (size > MAX_UNPACKED_BYTES)
      throw new InputError(`${path} unpacks to more than ${formatBytes(MAX_UNPACKED_BYTES)}. Unpack it first.`);
  }
  const source = unpack(path);
  let held: (Span & { bytes: Buffer })[] = [];
  let [first, reached] = [0, 0];
  return {
    path,
    size,
    packed: true,
    async read({ start, end }) {
      while (reached < end) {
        const { value: bytes } = await source.next();
        if (!bytes) break;
        if (reached + bytes.length > first) held.push({ start: reached, end: reached + bytes.length, bytes });
        reached += bytes.length;
      }
      const touched = held.filter((chunk) => chunk.end > start && chunk.start < end);
      return Buffer.concat(
        touched.map((chunk) => chunk.bytes.subarray(Math.max(0, start - chunk.start), end - chunk.start)),
      );
    },
    skipTo(offset) {
      first = offset;
      held = held.filter(({ end }) => end > offset);
    },
    close: () => source.return(),
  };
}
