// biome-ignore-all lint/suspicious/noTemplateCurlyInString: ${...} is the config's own syntax
import { afterAll, expect, it, vi } from "vitest";
import { interpolate } from "../../../src/config/interpolate.js";
import { ConfigError } from "../../../src/core/errors.js";
import type { JsonObject } from "../../../src/core/json.js";

vi.stubEnv("MTCLI_SET", "12");
vi.stubEnv("MTCLI_UNSET", undefined);
afterAll(() => void vi.unstubAllEnvs());

function resolved(text: string): unknown {
  const config = { a: { n: 4, list: [1, "${..n}"], raw: "\\${n}" }, which: "n", alias: "${a}", s: { own: 7, x: text } };
  return (interpolate(config).s as JsonObject).x;
}

it.each<[string, unknown]>([
  ["${a.n}", 4],
  ["${ a.list }", [1, 4]],
  ["${a.list[1]}${a.list.0}", "41"],
  ["out/w${a.n}", "out/w4"],
  ["${.own}", 7],
  ["${..which}", "n"],
  ["${a.${which}}", 4],
  ["${alias.n}", 4],
  ["${alias.raw}", "${n}"],
  ["\\${a.n}", "${a.n}"],
  ["C:\\d\\\\${a.n}", "C:\\d\\4"],
  ["$5 {x}", "$5 {x}"],
  ["${oc.env:MTCLI_SET,1}", "12"],
  ["${oc.env:MTCLI_UNSET, /tmp/${which}}", "/tmp/n"],
  ["${oc.env:MTCLI_UNSET,'a,}'}", "a,}"],
  ["${oc.env:MTCLI_UNSET,null}", null],
  ["${oc.decode:${oc.env:MTCLI_SET}}", 12],
])("resolves %s", (text, expected) => {
  expect(resolved(text)).toEqual(expected);
});

it.each<[string, RegExp]>([
  ["???", /s.x is mandatory.*s.x=/],
  ["${a.lst}", /s.x refers to \$\{a.lst\}.*nearest key is a.list/],
  ["${a.constructor}", /does not set/],
  ["${...a}", /not a key/],
  ["${}", /not a key/],
  ["${a.n", /s.x is .*never closed/],
  ["${s}", /cycle: s.x -> s.x/],
  ["${now:%H}", /now:%H.*cannot resolve/],
  ["${oc.env:MTCLI_UNSET}", /environment variable MTCLI_UNSET/],
  [`${"${".repeat(300)}a${"}".repeat(300)}`, /deep/],
])("refuses %s", (text, message) => {
  expect(() => resolved(text)).toThrow(ConfigError);
  expect(() => resolved(text)).toThrow(message);
});

it("names the keys of a cycle", () => {
  expect(() => interpolate({ a: "${b}", b: "x${c}", c: "${a}" })).toThrow("a -> b -> c -> a");
});

it("stops references that double at every step", () => {
  const steps = [...Array(40).keys()].map((n) => [`k${n + 1}`, `\${k${n}}\${k${n}}`]);
  expect(() => interpolate({ k0: "x", ...Object.fromEntries(steps) })).toThrow(/too much data/);
});
