import { ConfigError } from "../core/errors.js";
import { isObject, type JsonObject } from "../core/json.js";

export type KeyPath = readonly string[];

/** OmegaConf's mark for a value that a later layer has to give. */
export const MANDATORY = "???";
export const MAX_DEPTH = 32;

/** Class instances, which the API may pass, are values to carry along and not maps to merge. */
export function isMap(value: unknown): value is JsonObject {
  return isObject(value) && [Object.prototype, null].includes(Object.getPrototypeOf(value));
}

/** The entry of a map or list. Inherited properties such as `constructor` are not entries. */
export function child(node: unknown, key: string): unknown {
  if (Array.isArray(node)) return /^\d+$/.test(key) ? node[Number(key)] : undefined;
  return isMap(node) && Object.hasOwn(node, key) ? node[key] : undefined;
}

/** Reads `a.b`, `a[0]` and `a[*.key.with.dots].b`. Gives undefined for anything else. */
export function parseKey(text: string): KeyPath | undefined {
  if (!/^[^.[\]]+(?:\.[^.[\]]+|\[[^\]]+\])*$/.test(text)) return undefined;
  return [...text.matchAll(/\[([^\]]+)\]|[^.[\]]+/g)].map((match) => match[1] ?? match[0]);
}

export function formatKey(path: KeyPath): string {
  return path.map((key, index) => (index === 0 ? key : key.includes(".") ? `[${key}]` : `.${key}`)).join("");
}

/** A copy of outside data that is safe to merge and to walk: finite in depth, and with no undefined entries. */
export function checkedCopy(map: JsonObject, origin: string): JsonObject {
  const copy = (value: unknown, depth: number): unknown => {
    if (depth > MAX_DEPTH) {
      throw new ConfigError(
        `Values nest more than ${MAX_DEPTH} deep, or contain themselves, in ${origin}. Flatten them.`,
      );
    }
    if (Array.isArray(value)) return value.map((item) => copy(item, depth + 1));
    return isMap(value) ? copyMap(value, depth) : value;
  };
  const copyMap = (value: JsonObject, depth: number): JsonObject => {
    if (Object.hasOwn(value, "__proto__"))
      throw new ConfigError(`__proto__ cannot be a key. Remove it from ${origin}.`);
    const given = Object.entries(value).filter(([, item]) => item !== undefined);
    return Object.fromEntries(given.map(([key, item]) => [key, copy(item, depth + 1)]));
  };
  return copyMap(map, 0);
}

/** `top` laid over `base`: maps merge, and anything else replaces. */
export function merge(base: unknown, top: unknown, path: KeyPath): unknown {
  if (top === MANDATORY && base !== undefined) return base;
  if (!isMap(top)) return top;
  if (typeof base === "string" && base.startsWith("${")) {
    throw new ConfigError(
      `Cannot merge keys into ${formatKey(path)}, which is the reference ${base}. Write it out as a map.`,
    );
  }
  return isMap(base) ? mergeMaps(base, top, path) : top;
}

export function mergeMaps(base: JsonObject, top: JsonObject, path: KeyPath = []): JsonObject {
  const merged = Object.entries(top).map(([key, value]) => [key, merge(child(base, key), value, [...path, key])]);
  return { ...base, ...Object.fromEntries(merged) };
}
