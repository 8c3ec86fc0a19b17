/** configs/schema.json and docs/reference.md follow from the schemas. `npm run docs` writes them anew. */
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Ajv } from "ajv";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { jsonSchema, keysOf } from "../../../src/config/json-schema.js";
import { MEANINGS } from "../../../src/config/meanings.js";

const root = join(import.meta.dirname, "../../..");
const schema = jsonSchema();
type Schema = typeof schema;

/** Settings that another section lists already. */
const REPEATED = /^puzzletron\.bypass\./;

const flatKeys = (section: Schema, prefix = ""): [string, Schema][] =>
  keysOf(section)
    .flatMap(([key, own]): [string, Schema][] => [[prefix + key, own], ...flatKeys(own, `${prefix}${key}.`)])
    .filter(([key]) => !REPEATED.test(key));

function valuesOf(own: Schema): string[] {
  if (own.anyOf) return own.anyOf.flatMap(valuesOf);
  if (Array.isArray(own.type)) return own.type.flatMap((type) => valuesOf({ type }));
  if (own.allOf) return own.allOf.flatMap(valuesOf);
  if (own.enum && own.enum.length > 20) return ["a [scheme](quantize.md#schemes)"];
  if (own.enum || "const" in own) return (own.enum ?? [own.const]).map((value) => `\`${value}\``);
  if (own.pattern || !own.type || own.type === "null") return [];
  if (own.type !== "array")
    return [{ string: "text", object: "a map", integer: "whole number" }[`${own.type}`] ?? `${own.type}`];
  const items = valuesOf([own.items ?? {}].flat()[0] as Schema);
  return [items.length > 0 ? `a list (${items.join(", ")})` : "a list"];
}

function sectionOf(name: string): string {
  const keys = flatKeys(schema).filter(([key]) =>
    name ? key.startsWith(`${name}.`) : !(key.split(".")[0] in MEANINGS),
  );
  const rows = keys.map(([key, own]) => {
    const given = own.default === undefined || (typeof own.default === "object" && !Array.isArray(own.default));
    const fallback = given ? "" : `\`${JSON.stringify(own.default).replaceAll('"', "")}\``;
    return `| \`${key}\` | ${[...new Set(valuesOf(own))].join(", ")} | ${fallback} | ${own.description} |`;
  });
  const heading = name ? `## ${name}\n\n${MEANINGS[name][""]}\n\n` : "";
  return `${heading}| key | values | default | meaning |\n| --- | --- | --- | --- |\n${rows.join("\n")}\n`;
}

test("every key has a meaning, and every meaning a key", () => {
  const meant = Object.entries(MEANINGS).flatMap(([section, keys]) =>
    Object.keys(keys).map((key) => [section, key].filter(Boolean).join(".")),
  );
  expect(
    flatKeys(schema)
      .map(([key]) => key)
      .sort(),
  ).toEqual(meant.sort());
});

test("the schema and the reference are current", async () => {
  await expect(`${JSON.stringify(schema, null, 1)}\n`).toMatchFileSnapshot(join(root, "configs/schema.json"));
  const intro =
    "# Config reference\n\nEvery key, generated from the schemas by `npm run docs`. A default that depends on other keys is left " +
    "out here, and\ngiven on the mode's own page: see [config.md](config.md).\n";
  const page = [intro, ...Object.keys(MEANINGS).map(sectionOf)].join("\n");
  await expect(page).toMatchFileSnapshot(join(root, "docs/reference.md"));
});

test("a validator takes the examples and deferred values, and refuses slips", () => {
  const valid = new Ajv({ strict: false }).compile(schema);
  const examples = readdirSync(join(root, "examples")).filter((name) => name.endsWith(".yaml"));
  expect(examples.length).toBeGreaterThan(5);
  for (const name of examples)
    expect(valid(parse(readFileSync(join(root, "examples", name), "utf8"))), name).toBe(true);
  // biome-ignore lint/suspicious/noTemplateCurlyInString: a config's own interpolation
  expect(valid({ seed: "${oc.env:SEED}", export: "hf", quantize: { scheme: "W4A16" }, fidelity: null })).toBe(true);
  expect(valid({ distill: { training_tokens: "30M", warmup_ratio: "5 %" } })).toBe(true);
  for (const slip of [{ quantize: { shceme: "w4a16" } }, { device: "gpu" }, { prune: { refit: 3 } }])
    expect(valid(slip)).toBe(false);
});
