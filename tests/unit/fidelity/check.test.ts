import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { EXPORTERS } from "../../../src/formats/exporters.js";
import { readHfModel } from "../../../src/formats/hf/read.js";
import { checkFidelity, compress, FidelityGateError } from "../../../src/index.js";
import { range, sum } from "../../support/numbers.js";
import { referenceLogits } from "../../support/reference-llama.js";
import { digestsOf, failureOf, MICRO, prepareRun, readJson, valuesOf, watchRun } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { writeText, writeTinyModel } from "../../support/tiny.js";

const scratch = scratchFolders();
const modelWith = (config: object = {}, seed = 0) =>
  writeTinyModel(scratch(), { config: { ...MICRO, eos_token_id: null, ...config }, seed });
const [base, other] = [await modelWith(), await modelWith({}, 1)];
const data = writeText(join(scratch(), "text.txt"), 23);
const QUICK = { data, numPrompts: 2, seqLen: 12, maxNewTokens: 3 };

test("both phases equal a plain teacher-forced computation", async () => {
  const ids = [1, ...readFileSync(data).map((byte) => byte + 3)];
  const models = [await valuesOf(base), await valuesOf(other)];
  const positions = [ids.slice(0, 12), ids.slice(12)].flatMap((tokens) =>
    range(14).map((t) => {
      const [p, q] = models.map((tensors) => {
        const logits = referenceLogits(tensors, tokens.slice(0, t + 1), { headDim: 8, epsilon: 1e-5, theta: 1e4 })[t];
        const total = sum(logits.map(Math.exp));
        return logits.map((logit) => Math.exp(logit) / total);
      });
      const [best, otherBest] = [p, q].map((row) => row.indexOf(Math.max(...row)));
      tokens[t + 1] ??= best;
      return {
        phase: t + 1 < 12 ? "prefill" : "generation",
        kl: sum(p.map((value, i) => value * Math.log(value / q[i]))),
        ear: sum(p.map((value, i) => Math.min(value, q[i]))),
        mismatch: Number(best !== otherBest),
        delta_nll: Math.log(p[tokens[t + 1]] / q[tokens[t + 1]]),
      };
    }),
  );

  const report = await checkFidelity({ base, candidate: other, ...QUICK });
  for (const [phase, n] of [
    ["prefill", 22],
    ["generation", 6],
    ["overall", 28],
  ] as const) {
    const own = positions.filter((position) => phase === "overall" || position.phase === phase);
    for (const metric of ["kl", "ear", "mismatch", "delta_nll"] as const) {
      const mean = sum(own.map((position) => position[metric])) / n;
      expect(report[phase]?.[metric]).toMatchObject({ mean: expect.closeTo(mean, 4), n });
    }
  }
  expect(report).toMatchObject({ bands: { verdict: "high risk" }, skipped_count: 0, config: { data: { tokens: 24 } } });
});

test("a model against itself gives exactly 0, as hf and as onnx", async () => {
  const run = { model: base, output: scratch(), quantize: { algorithm: "rtn" }, fidelity: null };
  const { exports } = await compress({ ...run, export: ["hf", "onnx"] });
  for (const model of [base, exports.hf.path, exports.onnx.path]) {
    const { overall, bands } = await checkFidelity({ base: model, candidate: model, ...QUICK });
    const zero = { mean: 0, ci95: [0, 0] };
    expect(overall).toMatchObject({ kl: zero, mismatch: zero, delta_nll: zero, ear: { mean: 1 } });
    expect(overall.perplexity.candidate).toBe(overall.perplexity.base);
    expect(bands.verdict).toBe("strong");
  }
});

test("generation is null with no new tokens, and ends with an end token", async () => {
  expect((await checkFidelity({ base, candidate: other, ...QUICK, maxNewTokens: 0 })).generation).toBeNull();
  const curt = await modelWith({ eos_token_id: range(259) });
  expect((await checkFidelity({ base: curt, candidate: other, ...QUICK })).generation?.kl.n).toBe(2);
});

test("a prompt that fills the context is scored whole, and still has a generation phase", async () => {
  const short = await modelWith({ max_position_embeddings: 12 });
  const report = await checkFidelity({ base: short, candidate: other, data, numPrompts: 2 });
  expect([report.prefill?.kl.n, report.generation?.kl.n]).toEqual([2 * 11, 2 * 6]);
  const roomy = await checkFidelity({ base, candidate: other, ...QUICK });
  expect(report.prefill?.kl.mean).toBeCloseTo(roomy.prefill?.kl.mean ?? Number.NaN, 5);
  await expect(checkFidelity({ base: short, candidate: other, seqLen: 13 })).rejects.toThrow("12 or less");
});

test("models that cannot be compared are refused", async () => {
  const against = (candidate: string) => checkFidelity({ base, candidate, ...QUICK });
  await expect(against(await modelWith({ vocab_size: 300 }))).rejects.toThrow(/259 tokens.*300/);

  const swapped = await modelWith();
  const tokenizer = readJson(swapped, "tokenizer.json");
  const { vocab } = tokenizer.model;
  [vocab.a, vocab.b] = [vocab.b, vocab.a];
  writeFileSync(join(swapped, "tokenizer.json"), JSON.stringify(tokenizer));
  await expect(against(swapped)).rejects.toThrow("different tokenizers");

  const damaged = await writeTinyModel(scratch(), {
    config: MICRO,
    edit: (tensors) => tensors["model.norm.weight"].data.fill(Number.NaN),
  });
  await expect(against(damaged)).rejects.toThrow(`${damaged} gives logits that are Inf or NaN`);
});

test.each(["hf", "onnx"] as const)("a run checks the %s export as it is on the disk", async (format) => {
  const run = { ...(await prepareRun(scratch())), modes: [], export: [format], fidelity: { max_new_tokens: 2 } };
  expect((await compress(run)).fidelity?.[format].overall.kl.mean).toBeLessThan(1e-6);

  const { write } = EXPORTERS[format];
  const wrong = await readHfModel(other);
  const faulty = vi.spyOn(EXPORTERS[format], "write").mockImplementation((_, ...rest) => write(wrong, ...rest));
  onTestFinished(() => faulty.mockRestore());
  expect((await compress({ ...run, output: scratch() })).fidelity?.[format].overall.kl.mean).toBeGreaterThan(0.1);
});

test("a failed gate throws the report and keeps the outputs, and a KL at the limit passes", async () => {
  const run = await prepareRun(scratch());
  const error = await failureOf(compress({ ...run, fidelity: { max_new_tokens: 2, max_kl: 0 } }));
  const { report } = error instanceof FidelityGateError ? error : expect.unreachable();
  const kl = report.fidelity?.hf.overall.kl.mean;
  expect(readJson(run.output, "report.json").gate).toEqual({ max_kl: 0, kl, passed: false });
  const kept = digestsOf(join(run.output, "hf"));
  expect(kept).toHaveProperty(["model.safetensors"]);
  expect((await compress({ ...run, fidelity: { max_new_tokens: 2, max_kl: kl } })).gate?.passed).toBe(true);
  expect(digestsOf(join(run.output, "hf"))).toEqual(kept);
});

test("with no files the model samples its own texts, by the seed", async () => {
  const run = { model: base, modes: ["quantize"], data: { samples: 3, evaluation_samples: 2, seq_len: 16 } };
  const sampled = (seed: number) => watchRun({ ...run, seed, output: scratch(), fidelity: { max_new_tokens: 0 } });
  const runs = [await sampled(0), await sampled(0), await sampled(1)];
  expect(runs[0].tasks).toEqual(expect.arrayContaining(["Sampling calibration text", "Sampling evaluation text"]));
  expect(runs[0].report.data).toEqual({
    calibration: { samples: 3, tokens: 48 },
    evaluation: { samples: 2, tokens: 32 },
  });
  expect(runs[0].report.fidelity?.hf.overall.kl.n).toBe(30);
  const [first, again, reseeded] = runs.map(({ report }) => digestsOf(report.exports.hf.path));
  expect(again).toEqual(first);
  expect(reseeded).not.toEqual(first);
});
