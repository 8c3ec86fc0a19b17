import { expect, test } from "vitest";
import { InputError } from "../../../src/core/errors.js";
import { decodeText } from "../../../src/core/text.js";

const TEXT = "first\ncafé 🌍 \uFFFD\n";

test.each([
  ["UTF-8", Buffer.from(TEXT)],
  ["UTF-8 with a byte-order mark", Buffer.from(`\uFEFF${TEXT}`)],
  ["UTF-16LE", Buffer.from(`\uFEFF${TEXT}`, "utf16le")],
  ["UTF-16BE", Buffer.from(`\uFEFF${TEXT}`, "utf16le").swap16()],
])("decodes %s", (_, bytes) => {
  expect(decodeText(bytes, "a.txt")).toBe(TEXT);
});

test.each([
  ["Windows-1252", Buffer.from("one\ntwo\ncafé\nfour", "latin1"), 3],
  ["UTF-8 cut inside a character", Buffer.from("one\n🌍").subarray(0, -1), 2],
  ["UTF-16 with no mark", Buffer.from("one", "utf16le"), 1],
  ["UTF-16 with half a pair", Buffer.from("\uFEFFone\n\uD83C.", "utf16le"), 2],
  ["UTF-32", Buffer.from([0xff, 0xfe, 0, 0, 0x41, 0, 0, 0]), 1],
])("refuses %s and names the line", (_, bytes, line) => {
  expect(() => decodeText(bytes, "a.txt")).toThrow(InputError);
  expect(() => decodeText(bytes, "a.txt")).toThrow(new RegExp(`a.txt, line ${line}:.*saved as UTF-8`));
});
