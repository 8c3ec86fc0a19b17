/** The config's JSON Schema, for editors. `npm run docs` writes it to configs/schema.json. */
import { z } from "zod";
import { MEANINGS } from "./meanings.js";
import { configSchema, sweepSchema } from "./schema.js";

type Schema = z.core.JSONSchema.JSONSchema;

/** By type, the text that spellings.ts may turn into a value. */
const SPELLINGS: Record<string, string> = { enum: "[A-Z]", number: "^[-+]?[.0-9]", boolean: "^(yes|no|on|off)$" };

/** A value that is filled in later. */
const DEFERRED: Schema = { type: "string", pattern: "\\$\\{|^\\?\\?\\?$" };

function meaningOf(path: readonly string[]): string | undefined {
  const [first, ...rest] = path;
  return MEANINGS[first]?.[rest.join(".")] ?? (rest.length === 0 ? MEANINGS[""][first] : undefined);
}

/** The keys of a section. */
export function keysOf(schema: Schema): [string, Schema][] {
  return schema.properties
    ? (Object.entries(schema.properties) as [string, Schema][])
    : (schema.anyOf ?? []).flatMap(keysOf);
}

function annotate(schema: Schema, path: readonly string[]): void {
  for (const [key, own] of keysOf(schema)) {
    own.description = meaningOf([...path, key]);
    annotate(own, [...path, key]);
  }
}

export function jsonSchema(): Schema {
  const whole = configSchema().extend({ defaults: z.array(z.unknown()).optional(), sweep: sweepSchema.nullish() });
  const schema = z.toJSONSchema(whole, {
    io: "input",
    target: "draft-7",
    unrepresentable: "any",
    override({ zodSchema, jsonSchema: own }): void {
      const { def } = zodSchema._zod;
      // Another file, or the command line, may give any key.
      delete own.required;
      if (def.type === "default") own.default = def.defaultValue;
      // Every check of mtcli's own is of an amount or a share.
      if (def.type === "custom") own.anyOf = [{ type: "number" }, { type: "string" }];
      if (own.maximum === Number.MAX_SAFE_INTEGER) delete own.maximum;
      if (own.minimum === Number.MIN_SAFE_INTEGER) delete own.minimum;
      // What mtcli reshapes before it checks, such as export=hf, an editor cannot judge.
      const respelled = def.type === "pipe" && def.in._zod.def.type === "transform";
      if (!respelled && !["enum", "number", "boolean", "array"].includes(def.type)) return;
      const strict = { ...own };
      for (const key of Object.keys(own)) delete own[key];
      const pattern = [DEFERRED.pattern, SPELLINGS[def.type]].filter(Boolean).join("|");
      own.anyOf = [strict, respelled ? {} : { ...DEFERRED, pattern }];
    },
  });
  annotate(schema, []);
  // A plug-in has a section of its own, and any key may only be there to be interpolated.
  return { ...schema, title: "mtcli config", additionalProperties: true };
}
