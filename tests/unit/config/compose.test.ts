// biome-ignore-all lint/suspicious/noTemplateCurlyInString: ${...} is the config's own syntax
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { composeConfig } from "../../../src/config/compose.js";
import { toYaml } from "../../../src/config/files.js";
import { ConfigError } from "../../../src/core/errors.js";
import type { JsonObject } from "../../../src/core/json.js";
import { scratchFolders } from "../../support/scratch.js";

type Files = Record<string, string | Uint8Array>;

const scratch = scratchFolders();

function folderWith(files: Files): string {
  const folder = scratch();
  for (const [path, contents] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), contents);
  }
  return folder;
}

const packaged = folderWith({
  "quantize/w4a16.yaml": "scheme: w4a16\nbits: 4",
  "quantize/w8a16.yaml": "scheme: w8a16",
});
const W4 = { scheme: "w4a16", bits: 4 };
const W8 = { scheme: "w8a16" };

function compose(
  main: Files[string],
  files: Files = {},
  overrides: string[] = [],
  values?: JsonObject,
): Promise<JsonObject> {
  return composeConfig(
    { file: join(folderWith({ ...files, "main.yaml": main }), "main.yaml"), overrides, values },
    packaged,
  );
}

async function expectRefusal(result: Promise<unknown>, message: RegExp): Promise<void> {
  await expect(result).rejects.toThrow(ConfigError);
  await expect(result).rejects.toThrow(message);
}

describe("the defaults list", () => {
  const files = {
    "base.yaml": "seed: 1\nmodes: [a, b]\ndata: {samples: 8, seq_len: 16}",
    "server/apache.yaml": "defaults: [db: mysql]\nname: apache",
    "server/db/mysql.yaml": "name: mysql",
    "server/db/sqlite.yaml": "name: sqlite",
    "site/a.yaml": "a: 1\nlast: a",
    "site/b.yml": "b: 2\nlast: b",
    "site/moved.yaml": "# A comment\n\n# @package x.y\nz: 1",
    "experiment/big.yaml": "# @package _global_\ndefaults: [override /quantize: w8a16]\nseed: 9",
    "loop.yaml": "defaults: [main]",
  };

  it.each<[string, JsonObject]>([
    ["defaults: [quantize: w4a16]\nquantize: {bits: 3}", { quantize: { ...W4, bits: 3 } }],
    ["defaults: [_self_, quantize: w4a16]\nquantize: {bits: 3}", { quantize: W4 }],
    [
      "defaults: [base]\nseed: ???\nmodes: [c]\ndata: {samples: 2}",
      { seed: 1, modes: ["c"], data: { samples: 2, seq_len: 16 } },
    ],
    ["defaults: [site: [a, b]]", { site: { a: 1, b: 2, last: "b" } }],
    ["defaults: [optional site: none, quantize: null]", {}],
    ["defaults: [server/apache]", { server: { name: "apache", db: { name: "mysql" } } }],
    ["defaults: [server: apache, override server/db: sqlite]", { server: { name: "apache", db: { name: "sqlite" } } }],
    [
      "defaults: [server@admin: apache, override server/db@admin.db: sqlite]",
      { admin: { name: "apache", db: { name: "sqlite" } } },
    ],
    ["defaults: [quantize@a: w4a16, quantize@b.c: w8a16]", { a: W4, b: { c: W8 } }],
    ["defaults: [quantize@_global_: w8a16]", W8],
    ["defaults: [site: moved]", { x: { y: { z: 1 } } }],
    ["defaults: [site@here: moved]", { here: { z: 1 } }],
    ["defaults: [quantize: w4a16, experiment: big]", { quantize: W8, seed: 9 }],
    ["defaults: [quantize: w8a16, experiment: big, override quantize: w4a16]", { quantize: W4, seed: 9 }],
  ])("composes %j", async (main, expected) => {
    expect(await compose(main, files)).toEqual(expected);
  });

  it.each<[string, RegExp]>([
    ["[quantize: w4a61]", /no option "w4a61". Did you mean w4a16\? The choices are w4a16, w8a16/],
    ["[bsae]", /no config "bsae". Did you mean base/],
    ["[nothing: x]", /create .*x\.yaml/],
    ["[loop]", /cycle: .*main.yaml -> .*loop.yaml -> .*main.yaml/],
    ["[override quantize: w4a16]", /no earlier default chooses quantize/],
    ["[experiment: big, quantize: w4a16]", /comes before the group/],
    ["[quantize: w4a16, quantize: w8a16]", /more than once/],
    ["[quantize: '???']", /quantize=w4a16\|w8a16/],
    ["[quantize: '${x}']", /interpolation in a defaults list/],
    ["[override hydra/launcher: slurm]", /Hydra's own settings/],
    ["[site@_name_: a]", /_name_/],
    ["[site@__proto__: a]", /__proto__/],
    ["[maybe site: a]", /"maybe" is not a keyword/],
    ["[{site: a, optional: true}]", /one to a line/],
    ["[_self_, _self_]", /twice/],
    ["{site: a}", /has to be a list/],
  ])("refuses %s", (list, message) => expectRefusal(compose(`defaults: ${list}`, files), message));

  it("prefers the file's folder to the package", async () => {
    expect(await compose("defaults: [quantize: w4a16]", { "quantize/w4a16.yaml": "own: 1" })).toEqual({
      quantize: { own: 1 },
    });
  });

  it("lays values over the file and overrides over values, and leaves the values as they were", async () => {
    const values = { defaults: [{ "override quantize": "w8a16" }], a: undefined, b: 2, c: { d: 2 } };
    const config = await compose("defaults: [quantize: w4a16]\na: 1\nb: 1\ne: ${c.d}", {}, ["c.d=3"], values);
    expect(config).toEqual({ quantize: W8, a: 1, b: 2, c: { d: 3 }, e: 3 });
    expect(values.c).toEqual({ d: 2 });
  });

  it.each<[string, string[], JsonObject]>([
    ["defaults: [quantize: w4a16]", ["quantize=w8a16"], { quantize: W8 }],
    ["quantize: {scheme: x}", ["quantize.more=1", "+quantize=w8a16"], { quantize: { ...W8, more: 1 } }],
    ["defaults: [quantize: '???']", ["experiment=big"], { quantize: W8, seed: 9 }],
    ["defaults: [quantize: w8a16]", ["experiment=big", "quantize=w4a16"], { quantize: W4, seed: 9 }],
    ["", ["server=apache", "server/db=sqlite"], { server: { name: "apache", db: { name: "sqlite" } } }],
    ["", ["quantize@draft=w8a16"], { draft: W8 }],
    ["defaults: [quantize: w4a16, experiment: big]", ["~experiment"], { quantize: W4 }],
    ["defaults: [quantize: w4a16]\nquantize: {a: 1}", ["~quantize"], {}],
    ["defaults: [quantize: w4a16]", ["quantize=null"], { quantize: null }],
  ])("selects options for %j with %j", async (main, overrides, expected) => {
    expect(await compose(main, files, overrides)).toEqual(expected);
  });

  it("selects an option with no file, and names the nearest to a wrong one", async () => {
    expect(await composeConfig({ overrides: ["quantize=w8a16"] }, packaged)).toEqual({ quantize: W8 });
    await expectRefusal(composeConfig({ overrides: ["quantize=w8a8"] }, packaged), /Did you mean w8a16/);
    await expectRefusal(composeConfig({ overrides: ["quantize/scheme=x"] }, packaged), /with dots/);
  });

  it("does not take a chance folder for a group", async () => {
    const beside = { "model/x.yaml": "", "output/config.yaml": "", "fidelity/null.yaml": "", "device/cpu.json": "{}" };
    const config = await compose("", beside, ["model=./x", "output=out", "fidelity=null", "device=cpu"]);
    expect(config).toEqual({ model: "./x", output: "out", fidelity: null, device: "cpu" });
  });
});

describe("config files", () => {
  it.each<[string, Files[string]]>([
    ["a byte-order mark and CRLF", "\uFEFFa:\r\n  b: é\r\n"],
    ["UTF-16", Buffer.from("\uFEFFa: {b: é}", "utf16le")],
    ["JSON with tabs", '{\n\t"a": {\n\t\t"b": "é"\n\t}\n}'],
    ["a merge key", "a:\n  <<: {b: é}"],
  ])("reads %s", async (_, contents) => {
    expect(await compose(contents)).toEqual({ a: { b: "é" } });
  });

  const bomb = [...Array(12).keys()].map((n) => `k${n + 1}: &k${n + 1} [${`*k${n},`.repeat(9)}]`).join("\n");
  it.each<[string, string, RegExp]>([
    ["bad syntax", "a: 1\nb: c: d", /main.yaml, line 2/],
    ["a tab", "a:\n\tb: 1", /line 2: .*tabs. Use spaces/],
    ["a duplicate key", "a: 1\nb: 2\na: 3", /line 3: the key a is given twice/],
    ["a bare glob", "a: 1\nb: [*.down_proj]", /line 2: .*quote it: "\*.down_proj"/],
    ["a bare glob as a key", "a:\n  *.down_proj : 1", /line 2: .*Quote it/],
    ["a list", "- a", /holds a list/],
    ["two documents", "a: 1\n---\nb: 1", /second document/],
    ["an unknown tag", "a: !include b", /!include/],
    ["__proto__", "a: {__proto__: {x: 1}}", /__proto__/],
    ["an alias bomb", `k0: &k0 x\n${bomb}`, /fewer aliases/],
    ["an alias to itself", "a: &a [*a]", /contain themselves|fewer aliases/],
    ["deep nesting", `a: ${"[".repeat(40)}${"]".repeat(40)}`, /more than 32 deep/],
    ["very deep nesting", `a: ${"[".repeat(20000)}${"]".repeat(20000)}`, /main.yaml/],
    ["a huge file", "#".repeat(1_000_001), /right file/],
  ])("refuses %s", (_, contents, message) => expectRefusal(compose(contents), message));

  it("says when the file is missing or a folder", async () => {
    await expectRefusal(composeConfig({ file: join(scratch(), "no.yaml") }), /does not exist/);
    await expectRefusal(composeConfig({ file: scratch() }), /is a folder/);
  });

  it("reads back what toYaml wrote", async () => {
    const pieces = ["${", "}", "\\", "???", "a", "$", " ", "\n", "#", "<<", "1e6", "null", ".", "*", "'", "é"];
    const text = fc.array(fc.constantFrom(...pieces), { maxLength: 5 }).map((parts) => parts.join(""));
    const leaf = fc.oneof(text, fc.double({ noNaN: true }), fc.boolean(), fc.constant(null));
    const configs = fc.dictionary(text, fc.oneof(leaf, fc.array(leaf), fc.dictionary(text, leaf)));
    const readsBack = async (config: JsonObject): Promise<void> => {
      expect(await compose(toYaml(config))).toEqual(config);
    };
    await fc.assert(fc.asyncProperty(configs, readsBack), { seed: 1, numRuns: 300 });
  });
});
