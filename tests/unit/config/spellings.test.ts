import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { z } from "zod";
import { checkOverrides, deviceOption, integerFrom, numberFrom } from "../../../src/cli/options.js";
import { composeConfig } from "../../../src/config/compose.js";
import { parseRunConfig, resolvedValues } from "../../../src/config/schema.js";
import { validate } from "../../../src/config/validate.js";
import { scratchFolders } from "../../support/scratch.js";

const scratch = scratchFolders();

async function resolved(override: string) {
  const [section] = /\w+/.exec(override) ?? [];
  const modes = ["quantize", "prune", "distill", "puzzletron", "fastnas"].filter((mode) => mode === section);
  const values = { model: "m", output: "o", modes };
  return resolvedValues(parseRunConfig(await composeConfig({ values, overrides: [override] })));
}

test.each([
  ["distill.training_tokens", "30M", "30e6"],
  ["distill.training_tokens", "1.1 m", "1100000"],
  ["distill.warmup_ratio", "7 %", "0.07"],
  ["distill.betas", "[90%,99%]", "[0.9,0.99]"],
  ["distill.learning_rate", "AUTO", "auto"],
  ["data.samples", "1k", "1000"],
  ["data.samples", "'1_000'", "1000"],
  ["data.seq_len", "2Ki", "2048"],
  ["data.mean", "'0.5'", "0.5"],
  ["memory_budget", "2 GiB", "2147483648"],
  ["prune.ffn_size", "[1.5k,null]", "[1500,null]"],
  ["prune.ffn_init", "truncate", "Truncate"],
  ["prune.refit", "No", "false"],
  ["puzzletron.constraints.num_params", "7B", "7e9"],
  ["puzzletron.constraints.target_memory", "2 GiB", "2048"],
  ["puzzletron.constraints.weights_mib", "'300'", "300"],
  ["puzzletron.constraints.target_latency_seconds", "50 ms", "0.05"],
  ["puzzletron.precisions", "[W4A16,BF16]", "[w4a16,bf16]"],
  ["puzzletron.bypass.training_tokens", "50k", "50000"],
  ["fastnas.constraints.flops", "30M", "30e6"],
  ["quantize", "W8A16", "w8a16"],
  ["quantize.algorithm", "RTN", "rtn"],
  ["quantize.head", "W8A16", "w8a16"],
  ["quantize.overrides.up_proj", "W8A16", "w8a16"],
  ["export", "GGUF", "gguf"],
  ["export", "HF, onnx", "[hf,onnx]"],
  ["device", "CPU", "cpu"],
])("%s=%s means %s", async (key, typed, clean) => {
  expect(await resolved(`${key}=${typed}`)).toEqual(await resolved(`${key}=${clean}`));
});

test.each([
  ["data.samples=100%", /samples is "100%", but should be a/],
  ["data.samples=1,000", /samples is "1,000"/],
  ["data.samples=2 GiB", /samples is "2 GiB"/],
  ["data.samples=1.0005k", /samples is "1.0005k", but should be a whole number/],
  ["memory_budget=1.2.3GB", /memory_budget is "1.2.3GB"/],
  ["puzzletron.constraints.num_params=2 GiB", /num_params is "2 GiB": give a number/],
  ["model=C:\temp", /control character.*single quotes/],
])("%s is not guessed at", async (override, message) => {
  await expect(resolved(override)).rejects.toThrow(message);
});

test("text stays text, and a percentage stays one until its whole is known", async () => {
  expect(await resolved("output=30M")).toMatchObject({ output: "30M" });
  expect(await resolved("quantize.ignore=[1k,NO]")).toMatchObject({ quantize: { ignore: ["1k", "NO"] } });
  expect(await resolved("prune.ffn_size=75 %")).toMatchObject({ prune: { ffn_size: "75 %" } });
});

test("a plug-in's keys, and flags, have the same spellings", () => {
  const schema = z.object({ steps: z.int().default(1), kind: z.enum(["Fast"]).optional() });
  expect(validate(schema, { steps: "2k", kind: "fast" })).toEqual({ steps: 2000, kind: "Fast" });
  expect([integerFrom(1)("2k"), numberFrom(0, 1)("90%")]).toEqual([2000, 0.9]);
  expect(() => numberFrom(0)("90%")).toThrow(/Give a number/);
  expect(deviceOption().parseArg?.("CPU", "auto")).toBe("cpu");
  expect(() => deviceOption().parseArg?.("gpu", "auto")).toThrow(/Allowed choices/);
});

test("a value that the shell has split is to be quoted, and a bare path needs its key", async () => {
  await expect(checkOverrides(["memory_budget=2", "GiB"])).rejects.toThrow('"memory_budget=2 GiB"');
  await expect(checkOverrides([scratch()])).rejects.toThrow("Did you mean model=");
  await checkOverrides(["seed=1", "~quantize", "'~data'"]);
});

test("the single quotes that cmd leaves on an override come off", async () => {
  expect(await resolved("'export=[hf,onnx]'")).toMatchObject({ export: ["hf", "onnx"] });
});

function read(content: string | Uint8Array) {
  const file = join(scratch(), "my café.yaml");
  writeFileSync(file, content);
  return composeConfig({ file });
}

const YAML = "output: é\n\ndata:\n  samples: 4\n";

test.each([
  ["a byte-order mark and CRLF", `\uFEFF${YAML.replaceAll("\n", "\r\n")}`],
  ["CR", YAML.replaceAll("\n", "\r")],
  ["UTF-16", Buffer.from(`\uFEFF${YAML}`, "utf16le")],
  ["tabs after the colons", YAML.replaceAll(": ", ":\t")],
  ["JSON indented with tabs", JSON.stringify({ output: "é", data: { samples: 4 } }, null, "\t")],
])("a config may have %s", async (_, content) => {
  expect(await read(content)).toEqual({ output: "é", data: { samples: 4 } });
});

test.each([
  [Buffer.from(YAML, "latin1"), /line 1.*Windows-1252/],
  [YAML.replace("  ", "\t"), /line 4.*tabs. Use spaces/],
  [YAML.replace("  ", "\u00a0\u00a0"), /line 4.*no-break space/],
  [YAML.replace(": 4", ":\u00a04"), /line 4.*no-break space/],
  [`\`\`\`yaml\n${YAML}\`\`\``, /line 1.*code fence/],
  ['model: "C:\\models"', /line 1.*Windows path, in single quotes/],
])("a config that cannot be read names the cause: %#", async (content, message) => {
  await expect(read(content)).rejects.toThrow(message);
});
