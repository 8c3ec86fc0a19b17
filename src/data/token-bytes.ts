import { isUtf8 } from "node:buffer";
import type { Engine } from "./tokenizer-engine.js";

/** A printable byte is spelled as itself, and the others as the characters from U+0100 on. */
export function byteSpellings(): string[] {
  let next = 0x100;
  return Array.from({ length: 256 }, (_, byte) => {
    const printable = (byte > 0x20 && byte < 0x7f) || (byte > 0xa0 && byte !== 0xad);
    return String.fromCharCode(printable ? byte : next++);
  });
}

const BYTE_OF = new Map(byteSpellings().map((letter, byte) => [letter, byte]));

function decoderTypes(step: Engine["decoder"]): string[] {
  return step ? [step.config.type, ...(step.decoders ?? []).flatMap(decoderTypes)] : [];
}

/** Gives the function from a token's spelling to the bytes that it adds in the middle of a text. */
export function bytesOfSpelling({ decoder, added_tokens_map: added }: Engine): (token: string) => Uint8Array {
  const types = decoderTypes(decoder);
  const utf8 = new TextEncoder();
  return (token) => {
    if (!decoder) return utf8.encode(` ${token}`);
    if (types.includes("ByteLevel")) {
      return added.has(token) ? utf8.encode(token) : Uint8Array.from(token, (letter) => BYTE_OF.get(letter) ?? 0);
    }
    const byte = types.includes("ByteFallback") && /^<0x([\dA-F]{2})>$/i.exec(token);
    if (byte) return Uint8Array.of(Number.parseInt(byte[1], 16));
    // Decoders treat the first token differently, so another goes before it.
    return utf8.encode(decoder.decode(["a", token]).slice(1));
  };
}

/** A token as OpenAI's API names it: its text, or `bytes:\xe2\x80` for part of a character. */
export function nameOfBytes(bytes: Uint8Array): string {
  if (isUtf8(bytes)) return Buffer.from(bytes).toString();
  return `bytes:${Array.from(bytes, (byte) => `\\x${byte.toString(16).padStart(2, "0")}`).join("")}`;
}

/** A token as vLLM names it when asked for ids. */
export function nameOfId(id: number): string {
  return `token_id:${id}`;
}
