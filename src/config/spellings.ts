/** Brings text to the form that its key's schema takes, so that every key of a kind has the same spellings. */
import { parseNumber, parseShare } from "../core/quantities.js";
import { childrenOf, type Schema, unwrap } from "./schema-keys.js";
import { isMap } from "./tree.js";

const BOOLEANS = new Map(Object.entries({ true: true, yes: true, on: true, false: false, no: false, off: false }));

/** A copy of `value`. Text stays as it is where a schema takes any text, or where none knows it. */
export function respell(schemas: readonly Schema[], value: unknown): unknown {
  const leaves = schemas.flatMap(unwrap);
  if (leaves.length === 0) return value;
  const inner = (key: string, item: unknown): unknown =>
    respell(
      leaves.flatMap((leaf) => childrenOf(leaf, key)),
      item,
    );
  if (Array.isArray(value)) return value.map((item, index) => inner(String(index), item));
  if (isMap(value)) return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, inner(key, item)]));
  if (typeof value !== "string" || leaves.some(({ _zod }) => /^(string|any|unknown)$/.test(_zod.def.type)))
    return value;
  const words = leaves.flatMap(({ _zod }) => [...(_zod.values ?? [])]).filter((word) => typeof word === "string");
  if (words.includes(value)) return value;
  const lower = value.trim().toLowerCase();
  const readings = [words.find((word) => word.toLowerCase() === lower), ...leaves.map((leaf) => read(leaf, lower))];
  return readings.find((reading) => reading !== undefined) ?? value;
}

function read(schema: Schema, text: string): number | boolean | undefined {
  const { type } = schema._zod.def;
  if (type === "boolean") return BOOLEANS.get(text);
  if (type !== "number") return undefined;
  // Only a number that ends at 1 is a share: samples=100% must not become one sample.
  const isShare = "maxValue" in schema && schema.maxValue === 1;
  return (isShare ? parseShare(text) : undefined) ?? parseNumber(text);
}
