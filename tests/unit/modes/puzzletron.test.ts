import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { afterAll, describe, expect, it } from "vitest";
import { openBackend } from "../../../src/backends/device.js";
import { ConfigError, compress, inspect, type RunReport, restore, weightsOf } from "../../../src/index.js";
import { METRICS, metricSums } from "../../../src/modes/puzzletron/metrics.js";
import { agreementOf, warnOfUnscored } from "../../../src/modes/puzzletron/scoring.js";
import type { Slot } from "../../../src/modes/puzzletron/space.js";
import { InfeasibleError } from "../../../src/search/constraints.js";
import { FAMILY_CONFIGS } from "../../support/families.js";
import { digestsOf, failureOf, logitsOf, MICRO, prepareRun, readJson, watchRun } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { randomFloats, writeTinyModel } from "../../support/tiny.js";
import { largestGap } from "../../support/uneven.js";

const scratch = scratchFolders();

/** Three layers, of which the second's FFN adds next to nothing. */
async function setUp(puzzletron: Record<string, unknown>, rest: Record<string, unknown> = {}) {
  const run = await prepareRun(scratch(), {
    config: { num_hidden_layers: 3, tie_word_embeddings: true },
    edit(tensors) {
      const { data } = tensors["model.layers.1.mlp.down_proj.weight"];
      data.set(data.map((value) => 1e-4 * value));
    },
  });
  const quick = { scoring_tokens: 128, checked_candidates: 0, num_solutions: 1, ffn_sizes: [32], linear: false };
  return {
    ...run,
    data: { ...run.data, samples: 8 },
    modes: ["puzzletron"],
    puzzletron: { ...quick, ...puzzletron },
    ...rest,
  };
}

// biome-ignore lint/suspicious/noExplicitAny: a mode's details are untyped JSON
const detailsOf = (report: { modes: { details: unknown }[] }): any => report.modes[0].details;

describe("the search", () => {
  it.each(["estimate", "exact"])("cuts what matters least, scored by %s", async (scoring) => {
    const config = await setUp({ scoring, constraints: { num_params: "83.5%" } });
    const report = await compress(config);
    expect((await inspect(join(config.output, "hf"))).ffn).toContainEqual({ description: "none", layers: [1] });
    expect(report.result.parameters).toBe(report.model.parameters - (3 * 32 * 64 + 32));
    expect(detailsOf(report).solutions[0].validation_kl).toBeLessThan(1e-6);
  });

  it("meets several constraints at once, and keeps the solution that validates best", async () => {
    const config = await setUp({ constraints: { num_params: "70%", target_num_kv_heads: 4 }, num_solutions: 3 });
    const report = await compress(config);
    const saved = await inspect(join(config.output, "hf"));
    expect(saved.parameters).toBeLessThanOrEqual(0.7 * report.model.parameters);
    expect(saved.kv_cache_bytes_per_token).toBeLessThanOrEqual(4 * 2 * 8 * 2);

    const { solutions, costs } = detailsOf(report);
    const kls: number[] = solutions.map(({ validation_kl }: { validation_kl: number }) => validation_kl);
    expect(new Set(kls).size).toBe(3);
    expect(solutions.map(({ kept }: { kept: boolean }) => kept)).toEqual(kls.map((kl) => kl === Math.min(...kls)));
    expect(costs.result.num_params).toBe(saved.parameters);
    expect([...weightsOf(await restore(config.model, join(config.output, "hf")))].length).toBeGreaterThan(10);
  });

  it("counts a tied table once, and the KV cache by the head's own size", async () => {
    const scenario = { batch_size: 3, prefill_seq_len: 100, generation_seq_len: 20 };
    const report = await compress(await setUp({ constraints: { target_memory: "80%" }, ...scenario }));
    const { teacher, result } = detailsOf(report).costs;
    expect(teacher.num_params).toBe(report.model.parameters);
    expect(teacher.memory_mib * 2 ** 20).toBeCloseTo(report.model.weight_bytes + 120 * 3 * 2 * 6 * 8 * 2);
    expect(result.memory_mib).toBeLessThanOrEqual(0.8 * teacher.memory_mib);
  });

  it.each([{ search: ["precision"], ffn_sizes: undefined }, { precisions: ["w4a16", "w8a16", "bf16"] }])(
    "keeps every export's files within weights_mib, with %o",
    async (space) => {
      const config = await setUp({ ...space, constraints: { weights_mib: 0.09 } }, { export: ["hf", "onnx"] });
      const report = await compress(config);
      const [onnx] = readdirSync(join(config.output, "onnx/onnx"));
      const sizes = ["hf/model.safetensors", `onnx/onnx/${onnx}`].map(
        (file) => statSync(join(config.output, file)).size / 2 ** 20,
      );
      expect(Math.max(...sizes)).toBeLessThanOrEqual(0.09);
      expect(Math.max(...sizes)).toBeGreaterThan(0.075);
      expect(Object.keys((await inspect(join(config.output, "hf"))).encodings).join()).toMatch(/int[48] g32/);
      if (space.search) expect(report.result.parameters).toBe(report.model.parameters);
      expect((await restore(config.model, join(config.output, "hf"))).history).toHaveLength(1);
    },
  );

  it("meets a time budget by the times that it measured, and measures them once", async () => {
    const constraints = { target_latency_seconds: "95%", target_throughput: "110%" };
    const config = await setUp({ constraints, prefill_seq_len: 16, generation_seq_len: 16 });
    const first = await watchRun(config);
    const { costs, budget } = detailsOf(first.report);
    expect(costs.teacher.prefill_runtime_ms).toBeGreaterThan(0);
    expect(budget.runtime_ms).toBeCloseTo(costs.teacher.runtime_ms / 1.1);
    expect(costs.result.runtime_ms).toBeLessThanOrEqual(budget.runtime_ms);
    expect(first.tasks).toContain("Timing shapes");
    expect((await watchRun(config)).tasks).not.toContain("Timing shapes");
  });

  it("does not score again for a new budget, and gives what a fresh run gives", async () => {
    const [config, fresh] = [
      await setUp({ constraints: { num_params: "90%" } }),
      await setUp({ constraints: { num_params: "60%" } }),
    ];
    expect((await watchRun(config)).tasks).toContain("Scoring candidates");
    const { tasks } = await watchRun({ ...config, puzzletron: fresh.puzzletron });
    expect(tasks).toContain("Pruning");
    expect(tasks).not.toContain("Scoring candidates");
    expect(tasks).not.toContain("Measuring gradients");
    await compress(fresh);
    expect(digestsOf(join(config.output, "hf"))).toEqual(digestsOf(join(fresh.output, "hf")));
  });

  it("offers only widths that a later quantize can group, and bypass can follow", async () => {
    const later = {
      modes: ["puzzletron", "quantize", "bypass"],
      quantize: { group_size: 16 },
      bypass: { training_tokens: 512 },
    };
    const report = await compress(await setUp({ constraints: { num_params: "60%" }, ffn_sizes: undefined }, later));
    const sizes = detailsOf(report).scores.flatMap(({ kind, size }: { kind: string; size: number }) =>
      kind === "ffn" ? [size] : [],
    );
    expect([...new Set(sizes)]).toEqual([64, 48, 32, 16, 0]);
  });

  it("estimates a small change's KL closely", async () => {
    const space = { search: ["precision"], ffn_sizes: undefined, scoring_tokens: 900, checked_candidates: 12 };
    const { agreement } = detailsOf(await compress(await setUp({ ...space, constraints: { weights_mib: "60%" } })));
    expect(agreement.spearman).toBeGreaterThan(0.7);
    expect(agreement.ratio).toBeGreaterThan(0.6);
    expect(agreement.ratio).toBeLessThan(1.6);
  });
});

describe("other schemes", () => {
  const space = { search: ["precision"], ffn_sizes: undefined };

  it("mixes GGUF's types, the table's too, within the size of the file", async () => {
    const config = await setUp({ ...space, constraints: { weights_mib: 0.035 } }, { export: ["gguf"] });
    const { ends, solutions } = detailsOf(await compress(config));
    const file = join(config.output, "gguf/model.gguf");
    expect(statSync(file).size / 2 ** 20).toSatisfy((size) => size <= 0.035 && size > 0.033);
    expect(Object.keys((await inspect(file)).encodings).length).toBeGreaterThan(2);
    const scores = ends.map(({ score }: { score: number }) => score);
    expect(scores[0]).toBeGreaterThan(10 * scores.at(-2));
    expect(solutions[0].validation_kl / solutions[0].estimated_kl).toSatisfy((ratio) => ratio > 0.3 && ratio < 3);
  });

  it("gives the layers that servers fuse one format", async () => {
    const { exports } = await compress(
      await setUp({ ...space, constraints: { weights_mib: "50%" } }, { export: ["onnx"] }),
    );
    const { formats } = readJson(exports.onnx.path, "mtcli.json").history[0].state;
    const bitsOf = (layers: string[]) =>
      [0, 1, 2].map((block) => layers.map((layer) => formats[`model.layers.${block}.${layer}_proj`]?.bits));
    const sets = [...bitsOf(["self_attn.q", "self_attn.k", "self_attn.v"]), ...bitsOf(["mlp.gate", "mlp.up"])];
    expect(sets.map((bits) => new Set(bits).size)).toEqual(sets.map(() => 1));
    expect(new Set(sets.flat()).size).toBeGreaterThan(1);
  });

  it("refuses one that an export cannot hold", async () => {
    const config = await setUp({ ...space, precisions: ["q4_0", "w8a16"], constraints: { weights_mib: "60%" } });
    await expect(compress(config)).rejects.toThrow(/hf export cannot hold/);
  });
});

describe("an export that cannot hold every cut", () => {
  async function search(config: object, settings: object, rest: object) {
    const run = await setUp({ constraints: { num_params: "90%" }, ffn_sizes: undefined, ...settings }, { ...rest });
    return compress({ ...run, model: await writeTinyModel(scratch(), { config: { ...config } }) });
  }
  const offered = (report: RunReport, kind: string): string[] =>
    detailsOf(report).scores.flatMap((own: { layer: number; size: number; kind: string; part?: string }) =>
      (own.part ?? own.kind) === kind ? `${own.layer}: ${own.size}` : [],
    );

  it("is not offered fewer experts where it is padded", async () => {
    const config = { ...FAMILY_CONFIGS.mixtral, ...MICRO, num_hidden_layers: 2 };
    const report = await search(config, {}, { stock_architecture: true });
    expect(offered(report, "moe")).toEqual(["0: 4", "1: 4", "1: 0"]);
    expect(report.notes.join()).toMatch(/leaves out some cuts.*cannot pad the \d experts/);
  });

  it("keeps one attention of a hybrid for gguf", async () => {
    const config = { ...FAMILY_CONFIGS.nemotron_h, num_hidden_layers: 4, hybrid_override_pattern: "M**-" };
    const report = await search(config, { kv_heads: [] }, { export: ["gguf"] });
    expect(offered(report, "attention")).toEqual(["1: 2", "2: 2", "2: 0"]);
  });

  it("names the remedy when no model then meets the budget", async () => {
    const error = await failureOf(search({ ...MICRO, model_type: "qwen3", head_dim: 8 }, {}, { export: ["gguf"] }));
    expect(error).toBeInstanceOf(InfeasibleError);
    expect(error.message).toContain("stock_architecture=true");
  });

  it("may be modelopt, though only a later mode quantizes", async () => {
    const later = { modes: ["puzzletron", "quantize"], quantize: { scheme: "fp8" }, export: ["modelopt"] };
    const report = await search(MICRO, {}, { ...later, stock_architecture: true });
    expect(report.result.parameters).toBeLessThanOrEqual(0.9 * report.model.parameters);
  });
});

describe("linear replacements", () => {
  /** With a constant gate, layer 1's FFN is linear. */
  async function withLinearFfn(puzzletron: Record<string, unknown>, rest: Record<string, unknown> = {}) {
    const config = await setUp(
      { linear: true, ffn_sizes: [], constraints: { num_params: "87%" }, ...puzzletron },
      rest,
    );
    await writeTinyModel(config.model, {
      config: { ...MICRO, num_hidden_layers: 3, tie_word_embeddings: true, mlp_bias: true },
      edit(tensors) {
        const own = (name: string) => tensors[`model.layers.1.mlp.${name}`].data;
        own("gate_proj.weight").fill(0);
        own("gate_proj.bias").fill(1);
        for (const name of ["up_proj.bias", "down_proj.bias"]) own(name).fill(0);
      },
    });
    return config;
  }

  it("take the place of a sub-block that is linear, and are saved and restored", async () => {
    const config = await withLinearFfn({}, { export: ["hf", "onnx"] });
    const report = await compress(config);
    const saved = join(config.output, "hf");
    expect((await inspect(saved)).ffn).toContainEqual({ description: "linear", layers: [1] });
    expect(report.layers[1].after?.parts).toEqual(["attention", "linear ffn"]);
    expect(detailsOf(report).solutions[0].validation_kl).toBeLessThan(2e-3);
    expect(weightsOf(await restore(config.model, saved)).has("model.layers.1.mlp.linear_mlp.weight")).toBe(true);
    expect(largestGap(await logitsOf(saved), await logitsOf(join(config.output, "onnx")))).toBeLessThan(1e-4);
  });

  it("can be quantized, pruned further and searched again", async () => {
    const config = await withLinearFfn({ precisions: ["w8a16"] });
    await compress(config);
    const weights = weightsOf(await restore(config.model, join(config.output, "hf")));
    expect(weights.get("model.layers.1.mlp.linear_mlp.weight")?.encoding.kind).toBe("int");

    const { puzzletron, ...plain } = config;
    await compress({ ...plain, modes: ["prune"], prune: { linear_ffn: [1], linear_attention: [2] } });
    const again = { ...plain, model: join(config.output, "hf"), output: scratch() };
    await compress({ ...again, modes: ["prune"], prune: { hidden_size: 24, importance: "gradient" } });
    expect((await inspect(join(again.output, "hf"))).attention).toContainEqual({ description: "linear", layers: [2] });
    const report = await compress({
      ...again,
      puzzletron: { ...puzzletron, precisions: undefined, constraints: { num_params: "60%" } },
    });
    expect(report.result.parameters).toBe(detailsOf(report).costs.result.num_params);
  });

  it("are not offered where an export cannot hold them", async () => {
    const report = await compress(await withLinearFfn({}, { stock_architecture: true }));
    expect(detailsOf(report).scores.filter(({ linear }: { linear?: boolean }) => linear)).toEqual([]);
  });
});

it("scores bypass-trained candidates lower, and trains the solution", async () => {
  const space = { constraints: { num_params: "80%" }, no_op: false, kv_heads: [], scoring: "exact" };
  const [plain, trained] = [
    detailsOf(await compress(await setUp(space))),
    detailsOf(await compress(await setUp({ ...space, bypass: { training_tokens: 2e4, micro_batch_size: 8 } }))),
  ];
  const total = ({ scores }: { scores: { score: number }[] }) => scores.reduce((sum, { score }) => sum + score, 0);
  expect(total(trained)).toBeLessThan(0.9 * total(plain));
  expect(trained.solutions[0].validation_kl).toBeLessThan(0.9 * plain.solutions[0].validation_kl);
});

describe("refusals, before any scoring", () => {
  it("names the nearest budget that can be met, and that one works", async () => {
    const config = await setUp({ constraints: { num_params: "1%" } });
    const events: unknown[] = [];
    const error = await failureOf(compress(config, { onProgress: (event) => events.push(event) }));
    expect(error).toBeInstanceOf(InfeasibleError);
    expect(JSON.stringify(events)).not.toContain("Scoring");
    const nearest = Number(/can be met is num_params=(\d+)/.exec(error.message)?.[1]);
    const within = (num_params: number) =>
      compress({ ...config, puzzletron: { ...config.puzzletron, constraints: { num_params } } });
    await expect(within(nearest - 1)).rejects.toThrow(InfeasibleError);
    expect((await within(nearest)).result.parameters).toBe(nearest);
  });

  it.each([
    [{}, /needs a budget/],
    [{ constraints: { num_param: 5 } }, /num_params/],
    [{ constraints: { num_params: "70%" }, ffn_sizes: [65] }, /ffn_sizes has 65/],
    [{ constraints: { num_params: "70%" }, experts: [2] }, /no moe sub-block/],
    [{ constraints: { num_params: "70%" }, bypass: { optimizer: "sgd" } }, /set puzzletron\.bypass\.learning_rate/],
    [{ constraints: { num_params: "70%" }, metric: "js_div" }, /scoring=exact/],
    [{ constraints: { num_params: "70%" }, search: ["shape"], precisions: ["w4a16"] }, /search lacks precision/],
  ])("%o", async (settings, message) => {
    const error = await failureOf(compress(await setUp(settings)));
    expect(error).toBeInstanceOf(ConfigError);
    expect(error.message).toMatch(message);
  });
});

describe("Puzzle's metrics", async () => {
  const backend = await openBackend();
  afterAll(() => backend.close());
  const [tokens, width] = [8, 14];
  const [student, teacher] = [1, 2].map((seed) => randomFloats([tokens, width], seed));
  const actual = Int32Array.from({ length: tokens }, (_, i) => (5 * i) % width);

  const sum = (values: number[]) => values.reduce((total, value) => total + value, 0);
  const [s, t] = [student, teacher].map(({ data }) => [...data]);
  const row = (all: number[], i: number) => all.slice(i * width, (i + 1) * width);
  const softmax = (logits: number[]) => logits.map((x) => Math.exp(x) / sum(logits.map(Math.exp)));
  const kl = (p: number[], q: number[]) => sum(p.map((x, i) => x * Math.log(x / q[i])));
  const mean = (of: (p: number[], q: number[], token: number) => number) =>
    sum([...actual].map((token, i) => of(softmax(row(t, i)), softmax(row(s, i)), token))) / tokens;
  const misses = (q: number[], token: number, k: number) => Number(q.toSorted((a, b) => b - a).indexOf(q[token]) >= k);
  const squared = sum(s.map((x, i) => (x - t[i]) ** 2));

  it.each(
    Object.entries({
      kl_div: mean((p, q) => kl(p, q)),
      js_div: mean(
        (p, q) =>
          sum(
            [p, q].map((own) =>
              kl(
                own,
                p.map((x, i) => (x + q[i]) / 2),
              ),
            ),
          ) / 2,
      ),
      tv_dist: mean((p, q) => sum(p.map((x, i) => Math.abs(x - q[i]))) / 2),
      lm_loss: mean((_, q, token) => -Math.log(q[token])),
      one_minus_token_accuracy_top_5: mean((_, q, token) => misses(q, token, 5)),
      one_minus_greedy_teacher_prediction_in_student_top_10: mean((p, q) => misses(q, p.indexOf(Math.max(...p)), 10)),
      cosine_embedding_loss_hidden_states: 1 - sum(s.map((x, i) => x * t[i])) / Math.hypot(...s) / Math.hypot(...t),
      normalized_mse_loss_logits: squared / Math.hypot(...t) ** 2,
      mse_loss_logits: squared / s.length,
      mae_loss_hidden_states: sum(s.map((x, i) => Math.abs(x - t[i]))) / s.length,
    }),
  )("%s", async (name, expected) => {
    expect(METRICS[name].value(await metricSums(backend, name, student, teacher, actual), tokens, width)).toBeCloseTo(
      expected,
      5,
    );
  });
});

it("warns of the sub-blocks whose candidates have no finite score", () => {
  const events: unknown[] = [];
  const slots = [0, 1].map((layer) => ({ prefix: `layers.${layer}.`, part: { spec: { kind: "ffn" } } }) as Slot);
  const library = [0.5, null].map((score) => [{ size: 32, precision: "bf16", score }]);
  warnOfUnscored({ onProgress: (event) => events.push(event) }, slots, library);
  expect(JSON.stringify(events)).toMatch(/for layers\.1\.ffn give Inf or NaN/);
});

it("gives the rank correlation and the median ratio of the checked estimates", () => {
  const checked = [
    [1, 1],
    [2, 8],
    [3, 6],
  ].map(([score, exact]) => ({ size: 1, precision: "bf16" as const, score, exact }));
  expect(agreementOf([...checked, { size: 1, precision: "bf16", score: 9 }])).toEqual({
    candidates: 3,
    spearman: 0.5,
    ratio: 0.5,
  });
  expect(agreementOf(checked.slice(1))).toBeNull();
});
