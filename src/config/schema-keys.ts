import type { z } from "zod";
import type { KeyPath } from "./tree.js";

export type Schema = z.core.$ZodType;

// Lazy schemas can be endless.
const MAX_DEPTH = 6;

/** The keys that the schema allows in the map at `path`. */
export function keysAt(schema: Schema, path: KeyPath): string[] {
  const schemas = path.reduce((parents, key) => parents.flatMap((parent) => childrenOf(parent, key)), [schema]);
  return [...new Set(schemas.flatMap(fieldsOf).map(([key]) => key))];
}

/** Every place in the schema's sections that has a key of this name. */
export function placesOf(schema: Schema, name: string, path: KeyPath = []): KeyPath[] {
  if (path.length >= MAX_DEPTH) return [];
  return fieldsOf(schema).flatMap(([key, field]) =>
    key === name ? [[...path, key]] : placesOf(field, name, [...path, key]),
  );
}

function fieldsOf(schema: Schema): [string, Schema][] {
  return unwrap(schema).flatMap(({ _zod: { def } }) => (def.type === "object" ? Object.entries(def.shape) : []));
}

export function childrenOf(schema: Schema, key: string): Schema[] {
  return unwrap(schema).flatMap(({ _zod: { def } }) => {
    if (def.type === "object") return (Object.hasOwn(def.shape, key) ? def.shape[key] : def.catchall) ?? [];
    if (def.type === "tuple") return def.items[Number(key)] ?? def.rest ?? [];
    if (def.type === "record") return def.valueType;
    return def.type === "array" ? def.element : [];
  });
}

/** The schemas that look at the value itself, under all the wrappers. */
export function unwrap(schema: Schema): z.core.$ZodTypes[] {
  const { def } = (schema as z.core.$ZodTypes)._zod;
  if ("innerType" in def) return unwrap(def.innerType);
  if (def.type === "lazy") return unwrap(def.getter());
  if (def.type === "pipe") return [def.in, def.out].flatMap(unwrap);
  if (def.type === "intersection") return [def.left, def.right].flatMap(unwrap);
  return def.type === "union" ? def.options.flatMap(unwrap) : [schema as z.core.$ZodTypes];
}
