import { readdirSync, readFileSync } from "node:fs";
import { posix, sep } from "node:path";
import { expect, test } from "vitest";

/** A folder imports only from those before it. */
const LAYERS = [
  "core",
  "tensor",
  "kernels",
  "graph",
  "backends",
  "linalg",
  "model",
  "formats",
  "data",
  "runtime",
  "train",
  "search",
  "fidelity",
  "modes",
  "config",
  "report",
  "pipeline",
  "demo",
  "launch",
  "serve",
  "cli",
  "index",
];

const RELATIVE_IMPORT = /\b(?:from|import)\s*\(?\s*["'`](\.[^"'`]*)["'`]/g;

const layerOf = (path: string): string => path.split("/")[0].replace(/\.[jt]s$/, "");

/** @param path from src, with forward slashes */
function violations(path: string, source: string): string[] {
  const own = LAYERS.indexOf(layerOf(path));
  if (own < 0) return [`${path} is in no known layer. Add its folder to LAYERS, or move it.`];
  return [...source.matchAll(RELATIVE_IMPORT)].flatMap(([, specifier]) => {
    const target = posix.join(posix.dirname(path), specifier);
    const allowed = LAYERS.slice(0, own + 1).includes(layerOf(target));
    return allowed ? [] : [`${path} imports ${target}, which is not in an earlier layer. Move what they share down.`];
  });
}

test("every folder of src imports only from the folders before it", () => {
  const src = new URL("../../src/", import.meta.url);
  const files = readdirSync(src, { recursive: true, encoding: "utf8" })
    .filter((name) => name.endsWith(".ts"))
    .map((name) => name.replaceAll(sep, "/"));
  expect(files).toContain("cli/main.ts");
  expect(files.flatMap((path) => violations(path, readFileSync(new URL(path, src), "utf8")))).toEqual([]);
});

test.each([
  ["tensor/a.ts", 'import { b } from "../graph/b.js";'],
  ["tensor/a.ts", 'import type {\n  B,\n} from "../graph/b.js";'],
  ["tensor/a.ts", 'export * from "../graph/b.js";'],
  ["tensor/a.ts", 'import "../graph/b.js";'],
  ["tensor/a.ts", 'const b = await import(\n  "../graph/b.js");'],
  ["tensor/a.ts", 'type B = import("../graph/b.js").B;'],
  ["formats/hf/a.ts", 'import { b } from "../../runtime/b.js";'],
  ["modes/a.ts", 'import { b } from "../index.js";'],
  ["cli/a.ts", 'import { b } from "../../tests/b.js";'],
  ["misc/a.ts", ""],
  ["loose.ts", ""],
])("the check finds %s with %j", (path, source) => {
  expect(violations(path, source)).toHaveLength(1);
});
