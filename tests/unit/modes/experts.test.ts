/** The modes on experts, on Mamba, and on sub-blocks that end in a norm. */
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { readHfModel } from "../../../src/formats/hf/read.js";
import { type CompressConfig, compress, inspect, readFloats, weightsOf } from "../../../src/index.js";
import { type MoeSpec, OUTPUT } from "../../../src/model/sub-block.js";
import { CHOICE_BIAS } from "../../../src/model/sub-blocks/moe.js";
import { expertScores, rankedChoice } from "../../../src/modes/prune/expert-importance.js";
import { bestOf } from "../../../src/modes/prune/experts.js";
import { expertTokens, siteInputs } from "../../../src/runtime/routed.js";
import { Stream } from "../../../src/runtime/stream.js";
import { loadWeights } from "../../../src/runtime/weight-cache.js";
import { type Floats, floats } from "../../../src/tensor/tensor.js";
import { sharedEngine } from "../../support/engine.js";
import { type FamilyName, packExperts, writeFamily } from "../../support/families.js";
import { failureOf, logitsOf, valuesOf } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { writeText } from "../../support/tiny.js";
import { largestGap } from "../../support/uneven.js";

const scratch = scratchFolders();
const engine = await sharedEngine();
const ONE_LAYER = { config: { num_hidden_layers: 1 } };

async function run(model: string, settings: object) {
  const data = { calibration: writeText(join(scratch(), "text.txt")), samples: 16, seq_len: 32 };
  const output = join(scratch(), "out");
  const report = await compress({ model, output, data, fidelity: null, export: ["hf"], ...settings } as CompressConfig);
  return { details: report.modes.at(-1)?.details as Record<string, never>, hf: join(output, "hf") };
}

const prune = (model: string, settings: object) => run(model, { modes: ["prune"], prune: settings });

/** Letters, as in the calibration text. */
const LETTERS = Array.from({ length: 32 }, (_, i) => 100 + ((i * i + 7 * i) % 26));

async function errorOf(folder: string, original: string): Promise<number> {
  const [own, theirs] = [await logitsOf(folder, LETTERS), await logitsOf(original, LETTERS)];
  return own.reduce((sum, value, i) => sum + (value - theirs[i]) ** 2, 0) / own.length;
}

/** A gpt-oss whose router never picks these experts. */
const without = (experts: number[]) =>
  writeFamily(scratch(), "gpt_oss", {
    ...ONE_LAYER,
    edit(tensors) {
      for (const expert of experts) tensors["model.layers.0.mlp.router.bias"].data[expert] = -1e4;
    },
  });

async function firstExperts(folder: string) {
  const model = await readHfModel(folder);
  const [part] = model.blocks.flatMap(({ parts }) => parts.filter(({ spec }) => spec.kind === "moe"));
  const ids = Int32Array.from({ length: 40 }, (_, i) => 3 + 5 * i);
  const stream = await Stream.embed(engine, model.embedding, [{ ids, sequences: 1, length: 40 }]);
  return {
    part,
    spec: part.spec as MoeSpec,
    side: { graph: part.graph, weights: await loadWeights(part.weights), stream },
  };
}

describe("ranking experts", () => {
  it.each<[FamilyName, string]>([
    ["gpt_oss", "mlp.gate.bias"],
    ["nemotron_moe", CHOICE_BIAS],
  ])("of %s by mse equals masking each in turn", async (name, bias) => {
    const { spec, side } = await firstExperts(await writeFamily(scratch(), name));
    const scores = await expertScores(engine.backend, "mse", spec, side);
    const { data: whole } = await side.stream.value(0, side, OUTPUT);
    expect(scores).toHaveLength(4);
    for (const [expert, score] of scores.entries()) {
      const masked = floats([4], (side.weights[bias] as Floats).data.with(expert, -1e4));
      const { data } = await side.stream.fresh(0, { ...side, weights: { ...side.weights, [bias]: masked } });
      expect(score / (data.reduce((sum, value, i) => sum + (value - whole[i]) ** 2, 0) / data.length)).toBeCloseTo(
        1,
        3,
      );
    }
  });

  it("by ranked choice moves the tokens of each that goes", () => {
    const ballots = (count: number, ballot: number[]) => new Array(count).fill(ballot);
    // By first choices alone the order would be 2, 1, 0.
    expect(rankedChoice([...ballots(4, [0, 1, 2]), ...ballots(3, [1, 0, 2]), ...ballots(2, [2, 1, 0])], 3, 1)).toEqual([
      1, 2, 0,
    ]);
  });

  it("drops one whose score is not a number first", () => {
    expect(bestOf([0.1, Number.NaN, 0, 3], 3)).toEqual([0, 2, 3]);
  });
});

describe("an expert that no token reaches", () => {
  it("is calibrated on the tokens that came nearest, and the others on their own", async () => {
    const { part, spec, side } = await firstExperts(await without([1]));
    const counts = await expertTokens(engine.backend, spec, side);
    const rows: number[] = [];
    for (const site of part.sites.slice(1)) rows.push((await siteInputs(engine.backend, site, 0, [side]))[0].shape[0]);
    expect([counts[1], counts.reduce((a, b) => a + b)]).toEqual([0, 80]);
    expect(rows).toEqual(counts.with(1, 10));
  });

  it("gets valid scales, and the report has every expert's tokens", async () => {
    const model = await writeFamily(scratch(), "nemotron_moe", {
      config: { hybrid_override_pattern: "E" },
      edit: (tensors) => tensors["model.layers.0.mixer.gate.e_score_correction_bias"].data.set([-9], 2),
    });
    const { details, hf } = await run(model, { modes: ["quantize"], quantize: { scheme: "w8a16" } });
    const [counts] = Object.values<number[]>(details.expert_tokens);
    expect([counts[2], counts.reduce((a, b) => a + b)]).toEqual([0, 2 * 16 * 32]);
    const [before, after] = [await valuesOf(model), await valuesOf(hf)];
    const idle = "model.layers.0.mlp.experts.2.down_proj.weight";
    expect(largestGap(after[idle].data, before[idle].data)).toBeGreaterThan(0);
    expect(largestGap(after[idle].data, before[idle].data)).toBeLessThan(0.02);
    expect(after["model.layers.0.mlp.gate.weight"]).toEqual(before["model.layers.0.mlp.gate.weight"]);
  });

  it.each(["mse", "ranked_choice"])("is the one that goes by %s, which changes nothing", async (expert_importance) => {
    const model = await without([1]);
    const { details, hf } = await prune(model, { experts: 3, expert_importance });
    expect(details.experts).toMatchObject([{ layer: 0, kept: [0, 2, 3] }]);
    expect(largestGap(await logitsOf(hf), await logitsOf(model))).toBeLessThan(1e-5);
  });
});

describe("prune", () => {
  it("removes MXFP4 experts without rounding the others again", async () => {
    const model = await packExperts(await without([1]));
    const { hf } = await prune(model, { experts: 3 });
    const expert = async (folder: string, index: number) => {
      const weight = weightsOf(await readHfModel(folder)).get(`model.layers.0.mlp.experts.${index}.down_proj.weight`);
      return weight && [weight.encoding.kind, await readFloats(weight)];
    };
    expect(await expert(hf, 2)).toEqual(await expert(model, 3));
    expect((await failureOf(prune(model, { ffn_size: 32 }))).message).toMatch(/are quantized\. Prune the unquantized/);
  });

  it("is followed by bypass on MXFP4 experts, which stay in that format", async () => {
    const model = await packExperts(await writeFamily(scratch(), "gpt_oss", ONE_LAYER));
    const bypass = { training_tokens: 8192, keys_to_learn: "experts" };
    const { details, hf } = await run(model, { modes: ["prune", "bypass"], prune: { experts: 3 }, bypass });
    const [{ before, after }] = details.blocks as Record<string, number>[];
    expect(after).toBeLessThan(before);
    expect(Object.keys((await inspect(hf)).encodings)).toEqual(["float32", "mxfp4"]);
  });

  it.each<[FamilyName, object]>([
    ["gemma3", { ffn_size: 48, kv_heads: 1 }],
    ["gemma3", { hidden_size: 48 }],
  ])("refits %s cut by %j", async (name, cut) => {
    const model = await writeFamily(scratch(), name, ONE_LAYER);
    const errors: number[] = [];
    for (const refit of [true, false]) errors.push(await errorOf((await prune(model, { ...cut, refit })).hf, model));
    expect(errors[0]).toBeLessThan(0.9 * errors[1]);
  });

  it("narrows experts to one of each pair of equal channels, which then stands for both", async () => {
    const model = await writeFamily(scratch(), "mixtral", {
      ...ONE_LAYER,
      edit(tensors) {
        for (const [name, { data }] of Object.entries(tensors))
          if (/(gate|up)_proj/.test(name)) data.copyWithin(data.length / 2, 0);
      },
    });
    const errors: number[] = [];
    for (const refit of [true, false])
      errors.push(await errorOf((await prune(model, { ffn_size: 32, damping: 1e-4, refit })).hf, model));
    expect(errors[0]).toBeLessThan(0.01 * errors[1]);
  });

  it.each<[FamilyName, object, RegExp]>([
    ["phi3", { prune: { experts: 2 } }, /this model has no experts/],
    ["mixtral", { prune: { experts: 1 } }, /each token takes 2\. It can be 2, 3, 4/],
    ["mixtral", { prune: { ffn_size: 32, importance: "independent" } }, /cannot narrow experts with prune\.importance/],
    ["mixtral", { prune: { experts: [2, 3, 4] }, stock_architecture: true }, /cannot pad the 2 experts of layer 0/],
    ["mixtral", { modes: ["quantize"], quantize: { ignore: ["lm_head", "experts.1.down_proj"] } }, /need one format/],
    ["nemotron_h", { prune: { depth: 4, ffn_layers: 1 } }, /Leave prune\.depth out/],
    ["gpt_oss", { modes: ["quantize"] }, /add experts to quantize\.ignore/],
  ])("refuses %s with %j before any work", async (name, settings, message) => {
    const config = { model: await writeFamily(scratch(), name), output: scratch(), modes: ["prune"], ...settings };
    const running = compress(config as CompressConfig, { onPlan: () => expect.unreachable("The run was planned.") });
    expect((await failureOf(running)).message).toMatch(message);
  });
});

it("distills around a quantized embedding, which stays as it is", async () => {
  const model = await writeFamily(scratch(), "gemma3", ONE_LAYER);
  const quantize = { embedding: true, algorithm: "rtn" };
  const rounded = await valuesOf((await run(model, { modes: ["quantize"], quantize })).hf);
  const trained = await run(model, { modes: ["quantize", "distill"], quantize, distill: { training_tokens: 1024 } });
  expect((await valuesOf(trained.hf))["model.embed_tokens.weight"]).toEqual(rounded["model.embed_tokens.weight"]);
});

it("searches the counts of experts, and trains through Mamba and the routing", async () => {
  const model = await writeFamily(scratch(), "nemotron_moe", { config: { hybrid_override_pattern: "EM" } });
  const puzzletron = {
    constraints: { num_params: "92%" },
    no_op: false,
    linear: false,
    num_solutions: 1,
    scoring_tokens: 64,
  };
  const searched = await run(model, { modes: ["puzzletron"], puzzletron });
  expect((await inspect(searched.hf)).ffn[0].description).toMatch(/^3 experts/);
  const trained = await run(model, {
    modes: ["prune", "distill"],
    prune: { experts: 3 },
    distill: { training_tokens: 8192 },
  });
  expect(await errorOf(trained.hf, model)).toBeLessThan(await errorOf(searched.hf, model));
});
