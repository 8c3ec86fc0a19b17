import { createHash } from "node:crypto";
import { createReadStream } from "node:fs";
import { isObject } from "./json.js";

function digest(data: string | NodeJS.ArrayBufferView): string {
  return createHash("sha256").update(data).digest("hex");
}

/** The SHA-256 of plain data, typed arrays included. The order of an object's keys does not matter. */
export function hashOf(value: unknown): string {
  const canonical = (_key: string, item: unknown): unknown => {
    if (ArrayBuffer.isView(item)) return digest(item as NodeJS.ArrayBufferView);
    return isObject(item) ? Object.fromEntries(Object.entries(item).sort(([a], [b]) => (a < b ? -1 : 1))) : item;
  };
  return digest(JSON.stringify([value], canonical));
}

export async function hashFile(path: string): Promise<string> {
  const hash = createHash("sha256");
  for await (const chunk of createReadStream(path, { highWaterMark: 1 << 20 })) hash.update(chunk);
  return hash.digest("hex");
}
