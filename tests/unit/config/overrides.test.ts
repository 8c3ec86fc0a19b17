// biome-ignore-all lint/suspicious/noTemplateCurlyInString: ${...} is the config's own syntax
import fc from "fast-check";
import { expect, it } from "vitest";
import { applyOverride, parseOverride } from "../../../src/config/overrides.js";
import { ConfigError } from "../../../src/core/errors.js";
import type { JsonObject } from "../../../src/core/json.js";

const START = { a: { b: 1, c: 2 }, list: [1, { x: 2 }], off: null };

function applied(text: string): JsonObject {
  const config = structuredClone(START);
  applyOverride(config, parseOverride(text));
  return config;
}

it.each<[string, unknown]>([
  ["1e6", 1e6],
  ["-0.5", -0.5],
  ["1_000", 1000],
  ["null", null],
  ["True", true],
  ["'1'", "1"],
  ["''", ""],
  ["'it''s'", "it's"],
  ['"a \\"b\\", c"', 'a "b", c'],
  ["'C:\\new\\\\'", "C:\\new\\"],
  ["[]", []],
  ["[hf,onnx]", ["hf", "onnx"]],
  ["[ a b, 'c,]', bob's, [1], ]", ["a b", "c,]", "bob's", [1]]],
  ["{a:1,b:2}", { a: 1, b: 2 }],
  ['{a: [1, 2], "b":{c: hf://x/y}}', { a: [1, 2], b: { c: "hf://x/y" } }],
  ["{model:hf://x/y,n:${oc.env:N,1}}", { model: "hf://x/y", n: "${oc.env:N,1}" }],
  ["[lm_head,*.down_proj,re:.*gate]", ["lm_head", "*.down_proj", "re:.*gate"]],
  ["[*.{q,k}_proj,{a,b}.*,re:layers\\.[0-3]]", ["*.{q,k}_proj", "{a,b}.*", "re:layers\\.[0-3]"]],
  ["{*.down_proj:{scheme:w8a16},re:.*gate:{bits:8}}", { "*.down_proj": { scheme: "w8a16" }, "re:.*gate": { bits: 8 } }],
])("reads the value %s", (raw, expected) => {
  expect(parseOverride(`x=${raw}`).value).toEqual(expected);
});

it.each([
  "hf://org/name@main",
  "my dir/#1",
  "a: b",
  "a=b",
  "~",
  "~/m",
  "C:\\new\\m",
  "007",
  "75%",
  "[old] run",
  "a,b",
  "",
  "no",
  "12345678901234567890",
])("keeps %j as text", (raw) => expect(parseOverride(`x=${raw}`).value).toBe(raw));

it.each<[string, JsonObject]>([
  ["a.b=5", { a: { b: 5, c: 2 } }],
  ["+a.b=5", { a: { b: 5, c: 2 } }],
  ["++n.e.w=5", { n: { e: { w: 5 } } }],
  ["a={b:5}", { a: { b: 5, c: 2 } }],
  ["a[*.up_proj].s=1", { a: { b: 1, c: 2, "*.up_proj": { s: 1 } } }],
  ["off.x=1", { off: { x: 1 } }],
  ["list=[3]", { list: [3] }],
  ["list.0=3", { list: [3, { x: 2 }] }],
  ["list[1].x=3", { list: [1, { x: 3 }] }],
  ["~a.b", { a: { c: 2 } }],
  ["~a.b=1", { a: { c: 2 } }],
  ["~list.0", { list: [{ x: 2 }] }],
])("applies %s", (text, changed) => {
  expect(applied(text)).toEqual({ ...START, ...changed });
});

it.each<[string, RegExp]>([
  ["model", /key=value/],
  ["a..b=1", /key=value/],
  ["--seed=1", /key=value/],
  ["x=[a,", /never closed/],
  ["x=[a}", /never closed/],
  ["x='a", /never closed/],
  ["x=[a,,b]", /comma/],
  ["x={a}", /key:value/],
  ["x={a:1,a:2}", /twice/],
  [`x=${"[".repeat(40)}${"]".repeat(40)}`, /deep/],
  ["a.b.c=1", /a.b is 1, which has no keys/],
  ["list.2=1", /list of 2/],
  ["list.length=0", /list of 2/],
  ["~a.bb", /did you mean ~a.b/],
  ["~a.b=2", /a.b is 1/],
  ["defaults=[x]", /group=option/],
  ["__proto__.x=1", /__proto__/],
  ["a={__proto__:{x:1}}", /__proto__/],
])("refuses %s", (text, message) => {
  expect(() => applied(text)).toThrow(ConfigError);
  expect(() => applied(text)).toThrow(message);
});

it("treats constructor as any other key", () => {
  expect(Object.entries(applied("constructor.prototype.x=1"))).toContainEqual(["constructor", { prototype: { x: 1 } }]);
  expect("x" in {}).toBe(false);
});

it("applies any text or refuses it with a ConfigError", () => {
  const text = fc.string({ unit: fc.constantFrom(..."a0.=~+[]{}:,'\"\\ $", "list", "__proto__"), maxLength: 14 });
  const survives = (start: string, rest: string): void => {
    try {
      applied(start + rest);
    } catch (error) {
      expect(error).toBeInstanceOf(ConfigError);
    }
  };
  fc.assert(fc.property(fc.constantFrom("", "a=", "a=[", "a={"), text, survives), { seed: 1, numRuns: 5000 });
});
