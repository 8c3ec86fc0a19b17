import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join, sep } from "node:path";
import { describe, expect, test } from "vitest";
import { compress, load } from "../../../src/index.js";
import { asOverrides, runCli, runScript } from "../../support/processes.js";
import { digestsOf, prepareRun, readJson } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { writeText } from "../../support/tiny.js";

const scratch = scratchFolders();
const run = await prepareRun(scratch(), { config: { num_hidden_layers: 4 } });
const hf = (await compress(run)).exports.hf.path;
const compressArgs = (change: object) => ["compress", ...asOverrides({ ...run, ...change })];

describe("compress", () => {
  test("stops at SIGINT, resumes with plain lines on stderr, and puts the result on stdout", () => {
    const output = scratch();
    const args = compressArgs({ output, fidelity: { max_new_tokens: 2 } });
    // Sent from inside, so that it cannot come too late on a busy machine.
    const interrupt = `const write = process.stderr.write.bind(process.stderr);
      process.stderr.write = (text) => (text.includes("1/4 blocks") && process.kill(process.pid, "SIGINT"), write(text));`;
    const stopped = runCli(args, interrupt);
    expect(stopped).toMatchObject({ status: 130, stdout: "" });
    expect(stopped.stderr).toMatch(/\nStopped\. Run the same command to resume.*\n$/);
    expect(existsSync(join(output, ".mtcli", "lock"))).toBe(false);

    const { status, stdout, stderr } = runCli(args);
    expect(status).toBe(0);
    expect(stderr).toMatch(/^Plan\n[\s\S]*memory +about [\s\S]*resuming after block [12] of 4/m);
    expect(stderr).toMatch(/^Quantizing: 3\/4 blocks, .* left\nQuantizing: 4\/4 blocks in /m);
    expect([...stderr].filter((character) => "\r\u001b".includes(character))).toEqual([]);
    expect(stdout).toMatch(/overall +0\.\d+/);
    expect(stdout.split("\n").filter((line) => line.length > 80 && !line.includes(sep))).toEqual([]);
    expect(stdout).toContain(join(output, "report.json"));
    expect(stdout).not.toMatch(/Plan|Quantizing/);
    expect(digestsOf(join(output, "hf"))).toEqual({ ...digestsOf(hf), "README.md": expect.any(String) });
  });

  test("exits with 3 when the gate fails, and still shows and keeps the result", () => {
    const { status, stdout, stderr } = runCli(compressArgs({ fidelity: { max_new_tokens: 0, max_kl: 0 } }));
    expect(status).toBe(3);
    expect(stdout).toContain("Gate failed");
    expect(stderr).toMatch(/Error: .*max_kl.*outputs are kept/);
    expect(readJson(run.output, "report.json").gate.passed).toBe(false);
    expect(existsSync(join(hf, "model.safetensors"))).toBe(true);
  });

  test("exits with 1 when the work fails", async () => {
    const { model } = await prepareRun(scratch(), { edit: (tensors) => tensors["lm_head.weight"].data.fill(3e38) });
    const args = compressArgs({ model, output: scratch(), modes: [], fidelity: { max_new_tokens: 0 } });
    const { status, stdout, stderr } = runCli(args);
    expect([status, stdout]).toEqual([1, ""]);
    expect(stderr).toMatch(/\nError: .*Inf or NaN.*\n$/);
  });

  test("stays within its estimate at vocabulary 150,000, 256 samples and a line of 100,000 tokens", async () => {
    const config = { vocab_size: 150_000, num_hidden_layers: 1, tie_word_embeddings: true };
    const large = await prepareRun(scratch(), { config });
    // All logits at once would be 0.6 GB for each model when scoring, and 20 GB over the calibration samples.
    const calibration = writeText(large.data.calibration, 100_000);
    const data = { calibration, samples: 256, seq_len: 128, evaluation_samples: 8 };
    expect(runCli(compressArgs({ ...large, data, fidelity: { max_new_tokens: 2 } })).status).toBe(0);
    const report = readJson(large.output, "report.json");
    expect(report.data.calibration).toMatchObject({ documents: 1, available_tokens: 100_001, tokens: 256 * 128 });
    expect(report.memory.peak_bytes).toBeGreaterThan(50e6);
    expect(report.memory.peak_bytes).toBeLessThanOrEqual(report.memory.expected_bytes);
    expect(report.memory.expected_bytes).toBeLessThan(1e9);
  });

  test("reports its own peak memory, not that of the process that started it", () => {
    const ballast = Buffer.alloc(400e6, 1);
    const output = scratch();
    expect(runCli(compressArgs({ output, modes: [] })).status).toBe(0);
    expect(readJson(output, "report.json").memory.peak_bytes).toBeLessThan(ballast.length);
  });
});

test.each([
  [["comprss"], /Did you mean compress\?/],
  [["generate", "m", "--prompt", "a", "--max-new-tokens", "1.5"], /whole number/],
  [["inspect", "no-such-model"], /^Error: There is no model at no-such-model\..*\n$/],
  [["compress", "model=m", "output=o", "quantize.group_sise=64"], /^Error: .*Did you mean quantize\.group_size\?.*\n$/],
  [["compress", "--model", "m"], /unknown option[\s\S]*key=value/],
  [["compress", "."], /Did you mean model=\.\?/],
  [["fidelity", "--base", hf, "--candidate", hf, "--seq-len", "4096"], /^Error: --seq-len is 4096/],
])("mistake %# exits with 2, and prints only to stderr", (args, message) => {
  expect(runCli(args)).toMatchObject({ status: 2, stdout: "", stderr: expect.stringMatching(message) });
});

test("--help lists the commands", () => {
  const stdout = expect.stringMatching(/compress[\s\S]*fidelity[\s\S]*inspect[\s\S]*generate/);
  expect(runCli(["--help"])).toMatchObject({ status: 0, stdout, stderr: "" });
});

test("inspect prints a table, or only JSON", () => {
  expect(runCli(["inspect", hf]).stdout).toMatch(/in int4 g32[\s\S]*\nmodes +quantize\n/);
  expect(JSON.parse(runCli(["inspect", hf, "--json"]).stdout)).toMatchObject({ family: "llama", layers: 4 });
});

test("generate prints the prompt and its continuation", async () => {
  const model = await load(hf);
  let expected = "Hi";
  for await (const { text } of model.generate("Hi", { maxNewTokens: 12 })) expected += text;
  await model.close();
  expect(expected).not.toBe("Hi");
  const printed = runCli(["generate", hf, "--prompt", "Hi", "--max-new-tokens", "12"]);
  expect(printed).toMatchObject({ status: 0, stdout: `${expected}\n`, stderr: "" });
});

test("fidelity writes its report even when the gate fails, but not over another file", () => {
  const output = join(scratch(), "new", "fidelity.json");
  const sizes = ["--num-prompts", "2", "--seq-len", "8", "--max-new-tokens", "0"];
  const args = ["fidelity", "--base", run.model, "--candidate", hf, ...sizes, "--max-kl", "0", "--output", output];
  expect(runCli(args)).toMatchObject({ status: 3, stdout: expect.stringContaining("Gate failed") });
  expect(readJson(output).overall.kl.n).toBe(14);
  writeFileSync(output, "mine");
  expect(runCli(args).status).toBe(2);
  expect(readFileSync(output, "utf8")).toBe("mine");
});

test("the library prints nothing, even when it warns or fails, and lets the process end", () => {
  const data = { ...run.data, samples: 1000 };
  const config = { ...run, output: scratch(), data, export: ["hf", "onnx"], fidelity: { max_new_tokens: 2 } };
  const result = runScript(`const report = await mtcli.compress(${JSON.stringify(config)});
    const model = await mtcli.load(report.exports.onnx.path);
    for await (const token of model.generate("a", { maxNewTokens: 2 }));
    await mtcli.load("no-such-model").catch(() => {});
    process.exitCode = report.warnings.length > 0 ? 0 : 9;`);
  expect(result).toMatchObject({ status: 0, stdout: "", stderr: "" });
});
