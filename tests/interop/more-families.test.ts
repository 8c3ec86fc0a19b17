import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { readHfModel } from "../../src/formats/hf/read.js";
import { type CompressConfig, compress } from "../../src/index.js";
import { ModelRunner } from "../../src/runtime/model-runner.js";
import { argmaxRows } from "../../src/tensor/layout.js";
import { sharedEngine } from "../support/engine.js";
import {
  FAMILY_CONFIGS,
  FAMILY_NAMES,
  type FamilyName,
  LONG_ROPE,
  packExperts,
  writeFamily,
} from "../support/families.js";
import { scratchFolders } from "../support/scratch.js";
import { TINY_CONFIG, writeText } from "../support/tiny.js";
import { exportTo, favourLetters, largestGap } from "../support/uneven.js";
import { unavailable } from "./environment.js";
import { mtcliTexts, transformersJsTexts } from "./generation.js";
import { type Job, mtcliLogits, type Outcome, runJobs, someIds } from "./jobs.js";

const scratch = scratchFolders();
const engine = await sharedEngine();
const IDS = someIds(40);
const PROMPT = IDS.slice(0, 11);

/** Made by transformers. `old` keeps the config as it is given here, with the keys of published models. */
const MADE: [name: string, family: FamilyName, config: object, old?: boolean][] = [
  ...FAMILY_NAMES.filter((family) => family !== "deci").map((family): (typeof MADE)[0] => [family, family, {}]),
  // Their keys changed in transformers 5. The exports below have the published keys of the others.
  ["gemma3 with the published keys", "gemma3", {}, true],
  ["phi3 with longrope on part of each head", "phi3", LONG_ROPE, true],
  [
    "qwen3_moe with normalized weights in every other layer",
    "qwen3_moe",
    { norm_topk_prob: true, mlp_only_layers: [], decoder_sparse_step: 2 },
  ],
  ["nemotron_h with biases", "nemotron_h", { use_bias: true, mlp_bias: true, use_conv_bias: false }],
];

const prune = (settings: object) => ({ modes: ["prune"], prune: settings });
const quantize = (settings: object = {}) => ({ modes: ["quantize"], quantize: settings });
const padded = (settings: object) => ({ ...prune(settings), stock_architecture: true });

/** Exported by mtcli. The names of those that need its loader start with "uneven". */
const EXPORTED: [family: FamilyName, name: string, run: object, config?: object][] = [
  ["gemma3", "quantized", quantize()],
  ["gemma3", "pruned", prune({ ffn_size: 64, kv_heads: 1, hidden_size: 48, drop_layers: [1] })],
  ["gemma3", "uneven", prune({ ffn_size: [64, 0, null], kv_heads: [1, null, 0], linear_ffn: [2] })],
  ["gemma3", "padded", padded({ ffn_size: [64, 0, null], kv_heads: [1, null, 0] })],
  ["phi3", "quantized", quantize({ symmetric: false })],
  ["phi3", "pruned", prune({ ffn_size: 64, kv_heads: 1 })],
  ["phi3", "uneven", prune({ ffn_size: [64, 0, null], kv_heads: [1, null, 0] })],
  ["phi3", "uneven, as longrope takes no other head count", prune({ kv_heads: 1 }), LONG_ROPE],
  ["deci", "uneven, quantized", quantize()],
  ["deci", "uneven, pruned", prune({ ffn_size: 128 })],
  ["mixtral", "quantized", quantize({ overrides: { self_attn: { scheme: "w8a16" } } })],
  ["mixtral", "pruned", prune({ experts: 3, ffn_size: 32, hidden_size: 48 })],
  ["mixtral", "uneven", prune({ experts: [2, 0, 3], kv_heads: [1, null, 0] })],
  ["qwen3_moe", "quantized", quantize()],
  ["qwen3_moe", "pruned", prune({ experts: 4, drop_layers: [0] })],
  ["qwen3_moe", "uneven", prune({ experts: [3, null, 5], ffn_size: [32, 64, null] })],
  ["gpt_oss", "quantized but for its experts", quantize({ ignore: ["lm_head", "experts"] })],
  ["gpt_oss", "pruned", prune({ experts: 3, ffn_size: 64, kv_heads: 1, drop_layers: [0] })],
  ["gpt_oss", "uneven", prune({ experts: [2, 0, 3], heads: [2, null, 0], linear_ffn: [0] })],
  ["gpt_oss", "in MXFP4, pruned", prune({ experts: 3 })],
  ["gpt_oss", "padded", padded({ ffn_size: [64, 0, null], kv_heads: [1, null, 0] })],
  ["nemotron_h", "quantized", quantize()],
  ["nemotron_h", "pruned", prune({ ffn_size: 64, kv_heads: 1, hidden_size: 48, drop_layers: [0] })],
  ["nemotron_h", "uneven", prune({ ffn_size: [null, 32, null, null, 64], linear_attention: [2] })],
  ["nemotron_moe", "quantized", quantize()],
  ["nemotron_moe", "pruned", prune({ experts: 3, expert_importance: "ranked_choice" })],
  ["nemotron_moe", "uneven", prune({ experts: [null, 2, null, 3] })],
];

async function greedy(folder: string): Promise<number[]> {
  const decoding = new ModelRunner(await readHfModel(folder), engine, 1e9).decode(1);
  const made: number[] = [];
  // In two pieces, so that several tokens follow a past too.
  await decoding.feed([PROMPT.slice(0, 4)]);
  while (made.length < 10)
    made.push(argmaxRows(await decoding.feed([made.length > 0 ? made.slice(-1) : PROMPT.slice(4)]))[0]);
  return made;
}

describe.skipIf(unavailable)("against transformers in float32", () => {
  const folders: Record<string, string> = {};
  let outcome: (name: string) => Outcome;

  beforeAll(async () => {
    const jobs: Record<string, Job> = {};
    const run = (name: string, folder: string, trust = false) => {
      folders[name] = folder;
      jobs[name] = { do: "run_any", folder, ids: IDS, prompt: PROMPT, trust };
      if (trust) jobs[`stock ${name}`] = { ...jobs[name], trust: false };
    };
    for (const [name, family, config, old] of MADE) {
      const folder = scratch();
      jobs[`make ${name}`] = {
        do: "make_any",
        folder,
        config: { ...TINY_CONFIG, ...FAMILY_CONFIGS[family], ...config },
        old,
      };
      run(name, folder);
    }
    const data = { calibration: writeText(join(scratch(), "text.txt")), samples: 2, seq_len: 32 };
    for (const [family, name, settings, config] of EXPORTED) {
      const [model, output] = [await writeFamily(scratch(), family, { config: { ...config } }), join(scratch(), "out")];
      if (name.includes("in MXFP4")) await packExperts(model);
      await compress({ model, output, data, fidelity: null, export: ["hf"], ...settings } as CompressConfig);
      run(`${family}: ${name}`, join(output, "hf"), name.startsWith("uneven"));
    }
    outcome = await runJobs(scratch(), jobs, "any_family.py");
  });

  const expectSame = async (name: string) => {
    const { problems, logits, generated } = outcome(name);
    expect(problems).toEqual([]);
    const gap = largestGap(await mtcliLogits(folders[name], IDS), logits);
    expect(gap).toBeLessThan(1e-4);
    expect(await greedy(folders[name])).toEqual(generated[0]);
    return `The largest gap is ${gap}`;
  };

  test.for(MADE.map(([name]) => name))("mtcli runs %s", async (name, { annotate }) => {
    outcome(`make ${name}`);
    await annotate(await expectSame(name));
  });

  test.for(EXPORTED.map(([family, name]) => `${family}: ${name}`))(
    "transformers runs %s",
    async (name, { annotate }) => {
      await annotate(await expectSame(name));
      // No stock class may load it with weights of its own in the gaps.
      if (name.includes(": uneven")) expect(() => outcome(`stock ${name}`)).toThrow(/block_configs|negative dimension/);
    },
  );
});

describe.skipIf(unavailable)("transformers.js continues the onnx export", () => {
  test.each(FAMILY_NAMES.filter((family) => !/^(nemotron|mixtral)/.test(family)))(
    "of %s as mtcli does",
    async (family) => {
      const source = await writeFamily(scratch(), family, {
        edit: (tensors) => favourLetters(tensors["lm_head.weight"] ?? tensors["model.embed_tokens.weight"]),
      });
      const folder = await exportTo(scratch(), "onnx", await readHfModel(source));
      const prompts = ["a longer prompt than the window", "short"];
      expect(await transformersJsTexts(folder, [prompts], 8)).toEqual([await mtcliTexts(source, prompts, 8)]);
    },
  );
});
