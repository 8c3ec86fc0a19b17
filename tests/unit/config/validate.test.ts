import { expect, it } from "vitest";
import { z } from "zod";
import { validate } from "../../../src/config/validate.js";
import { ConfigError } from "../../../src/core/errors.js";
import type { JsonObject } from "../../../src/core/json.js";

const scheme = z.preprocess((text) => String(text).toLowerCase(), z.enum(["w4a16", "w8a16"]));
const quantize = z.strictObject({
  scheme: scheme.default("w4a16"),
  group_size: z.union([z.int().positive(), z.literal("channel")]).optional(),
  overrides: z.record(z.string(), z.strictObject({ scheme })).optional(),
  damping: z.number().max(1, "give a fraction, such as 0.01.").optional(),
});
const schema = z.strictObject({
  model: z.string(),
  quantize: quantize.prefault({}),
  export: z
    .array(z.enum(["hf", "onnx"]))
    .min(1)
    .optional(),
  fidelity: z
    .strictObject({ max_kl: z.number() })
    .transform((gate) => gate.max_kl)
    .nullable()
    .optional(),
  stages: z.array(z.union([z.string(), z.strictObject({ name: z.string().optional() })])).optional(),
  launch: z
    .discriminatedUnion("kind", [z.object({ kind: z.literal("local") }), z.object({ kind: z.literal("slurm") })])
    .optional(),
});

it("gives the parsed value", () => {
  expect(validate(schema, { model: "m" })).toEqual({ model: "m", quantize: { scheme: "w4a16" } });
});

it.each<[JsonObject, string]>([
  [{ model: undefined }, "model is missing. Give it with model=... (text)."],
  [{ model: 7 }, `model is 7, but should be text. Put it in quotes: "model='7'".`],
  [{ quantise: {} }, "Unknown key quantise. Did you mean quantize?"],
  [{ group_size: 64 }, "Unknown key group_size. Did you mean quantize.group_size?"],
  [{ quantize: { max_kl: 1 } }, "Did you mean fidelity.max_kl?"],
  [{ quantize: { groupsize: 64 } }, "Unknown key quantize.groupsize. Did you mean quantize.group_size?"],
  [{ quantize: { overrides: { "*.up": { scheme: "w4a16", schem: 1 } } } }, "mean quantize.overrides[*.up].scheme?"],
  [{ fidelity: { max_kl: 1, maxkl: 1 } }, "Did you mean fidelity.max_kl?"],
  [{ stages: ["a", { nmae: "b" }] }, "Did you mean stages.1.name?"],
  [{ stages: [{ name: [] }] }, "stages.0.name is [], but should be text."],
  [
    { quantize: { scheme: "w8a8" } },
    'quantize.scheme is "w8a8", but should be one of w4a16, w8a16. Did you mean w8a16?',
  ],
  [{ quantize: { group_size: "row" } }, 'quantize.group_size is "row", but should be a number or "channel".'],
  [{ quantize: { group_size: 1.5 } }, "quantize.group_size is 1.5, but should be a whole number"],
  [{ quantize: { group_size: 0 } }, "quantize.group_size is 0, but should be more than 0"],
  [{ quantize: { damping: 2 } }, "quantize.damping is 2: give a fraction, such as 0.01."],
  [{ export: "hf" }, "should be a list. Write 'export=[hf]'."],
  [{ export: [] }, "export is [], but should be a list of at least 1 item."],
  [{ launch: { kind: "slrum" } }, 'launch.kind is "slrum", but should be one of local, slurm. Did you mean slurm?'],
])("explains %j", (wrong, message) => {
  const check = (): unknown => validate(schema, { model: "m", ...wrong });
  expect(check).toThrow(ConfigError);
  expect(check).toThrow(message);
});

it("puts the prefix before every key", () => {
  expect(() => validate(quantize, { shceme: 1 }, "quantize")).toThrow("quantize.shceme. Did you mean quantize.scheme?");
});

it("lists every problem in one error, misspelt keys first", () => {
  expect(() => validate(schema, { modle: "m" })).toThrow(
    /2 problems:\n {2}- Unknown key modle.*\n {2}- model is missing/,
  );
});
