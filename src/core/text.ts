import { isUtf8 } from "node:buffer";
import { InputError } from "./errors.js";

type Encoding = "utf-8" | "utf-16le" | "utf-16be";

/** The encoding that a file's first bytes declare. Without a byte-order mark it is UTF-8. */
export function encodingOf(bytes: Uint8Array): Encoding {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return "utf-16le";
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return "utf-16be";
  return "utf-8";
}

/** Decodes UTF-8, or UTF-16 that has a byte-order mark, and drops the mark. Other encodings are refused, not guessed. */
export function decodeText(bytes: Uint8Array, path: string): string {
  const encoding = encodingOf(bytes);
  const refuse = (line: number, cause: string): InputError =>
    new InputError(`${path}, line ${line}: ${cause}. Give a text file, saved as UTF-8.`);

  const text = new TextDecoder(encoding).decode(bytes);
  // NUL is valid Unicode, but it is how binary files, UTF-32 and unmarked UTF-16 show themselves.
  const nul = text.indexOf("\0");
  if (nul >= 0) throw refuse(lineAt(text, nul), "there is a NUL byte, so the file is binary or in another encoding");
  if (encoding === "utf-8") {
    if (!isUtf8(bytes)) throw refuse(firstInvalidLine(bytes), "the text is not UTF-8 (it may be Windows-1252)");
  } else if (text.includes("\uFFFD") && !isValid(bytes, encoding)) {
    throw refuse(lineAt(text, text.indexOf("\uFFFD")), "the file starts as UTF-16 but is damaged here");
  }
  return text;
}

function isValid(bytes: Uint8Array, encoding: Encoding): boolean {
  try {
    new TextDecoder(encoding, { fatal: true }).decode(bytes);
    return true;
  } catch {
    return false;
  }
}

function lineAt(text: string, index: number): number {
  return text.slice(0, index).split("\n").length;
}

function firstInvalidLine(bytes: Uint8Array): number {
  for (let line = 1, start = 0; ; line++) {
    const end = bytes.indexOf(0x0a, start);
    if (end < 0 || !isUtf8(bytes.subarray(start, end))) return line;
    start = end + 1;
  }
}
