import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { Tokenizer } from "../../src/data/tokenizer.js";
import { EXPORTERS } from "../../src/formats/exporters.js";
import { readHfModel } from "../../src/formats/hf/read.js";
import { findModelFile } from "../../src/formats/onnx/folder.js";
import { compress } from "../../src/index.js";
import type { LanguageModel } from "../../src/model/language-model.js";
import { scratchFolders } from "../support/scratch.js";
import { writeTinyModel } from "../support/tiny.js";
import { exportTo, type LayerSizes, largestGap, logitsInMemory, resized, TAPERED } from "../support/uneven.js";
import { unavailable } from "./environment.js";
import { mtcliTexts, transformersJsTexts } from "./generation.js";
import { type Job, mtcliLogits, type Outcome, runJobs, someIds } from "./jobs.js";

const scratch = scratchFolders();
const IDS = someIds(30);
const PROMPTS = ["Hi", "A prompt that is longer than any window"];

const WINDOWS = { use_sliding_window: true, sliding_window: 7, max_window_layers: 1 };
const FAMILIES = {
  Llama: { attention_bias: true, mlp_bias: true },
  Mistral: { model_type: "mistral", sliding_window: 7 },
  Qwen2: { model_type: "qwen2", tie_word_embeddings: true, ...WINDOWS },
  Qwen3: { model_type: "qwen3", head_dim: 16, ...WINDOWS },
};

interface Case {
  family: keyof typeof FAMILIES;
  sizes: LayerSizes[];
  hidden?: number;
  quantize?: object;
  /** Whether a plain config fits with no padding. */
  stock?: boolean;
}

const LATE_ATTENTION: LayerSizes[] = [{ width: 96 }, { heads: [3, 1], from: 1 }, {}, { heads: [4, 4], width: 32 }];
const SIX_HEADS: LayerSizes[] = [{ heads: [6, 3], width: 64, from: 1 }];
const GAPS_ONLY: LayerSizes[] = [{ heads: [4, 2], width: 256 }, { width: 256 }];

const REPLACED: LayerSizes[] = [
  { linear: ["attention"], width: 128 },
  { heads: [4, 2], linear: ["ffn"] },
  { linear: ["attention", "ffn"] },
];

const CASES: Record<string, Case> = {
  "tapered, w4a16": { family: "Llama", sizes: TAPERED, quantize: { group_size: 64 } },
  "no attention in layer 0, asymmetric": { family: "Qwen3", sizes: LATE_ATTENTION, quantize: { symmetric: false } },
  "only a part missing": { family: "Llama", sizes: GAPS_ONLY },
  "linear replacements, w4a16": { family: "Qwen3", sizes: REPLACED, quantize: { group_size: 64 } },
  "no attention at all": { family: "Llama", sizes: [{ width: 64 }, { width: 32 }] },
  "one layer and a hidden size of 64": {
    family: "Llama",
    sizes: [{ heads: [4, 2], width: 64 }],
    hidden: 64,
    stock: true,
  },
};
for (const family of Object.keys(FAMILIES) as Case["family"][]) {
  CASES[`${family}, tapered`] = { family, sizes: TAPERED };
  CASES[`${family}, no attention in layer 0`] = { family, sizes: LATE_ATTENTION };
  CASES[`${family}, 6 heads on a hidden size of 80`] = {
    family,
    sizes: SIX_HEADS,
    hidden: 80,
    stock: family !== "Llama",
  };
}
const NAMES = Object.keys(CASES);
const UNEVEN = NAMES.filter((name) => !CASES[name].stock);
const PADDED = UNEVEN.filter((name) => CASES[name].sizes !== REPLACED);

async function modelOf({ family, sizes, hidden, quantize }: Case): Promise<LanguageModel> {
  const original = await readHfModel(await writeTinyModel(scratch(), { config: FAMILIES[family] }));
  const model = resized(original, sizes, hidden);
  if (!quantize) return model;
  const [source, output] = [await exportTo(scratch(), "hf", model), scratch()];
  await compress({ model: source, output, quantize: { algorithm: "rtn", ...quantize }, fidelity: null });
  return readHfModel(join(output, "hf"));
}

describe.skipIf(unavailable)("models with changed shapes", () => {
  const made: Record<
    string,
    { model: LanguageModel; hf: string; onnx: string; logits: Float32Array; texts: string[] }
  > = {};
  let tokenizer: Tokenizer;
  let resaved: string;
  let outcome: (name: string) => Outcome;

  function expectSameModel(job: string, name: string, className: string) {
    const { class: found, problems, logits, generated, generated_static } = outcome(job);
    expect({ found, problems }).toEqual({ found: className, problems: [] });
    expect(largestGap(logits, made[name].logits)).toBeLessThan(1e-4);
    expect(generated.map((ids) => tokenizer.decode(ids))).toEqual(made[name].texts);
    expect(generated_static).toEqual(generated);
  }

  beforeAll(async () => {
    const jobs: Record<string, Job> = {};
    for (const name of NAMES) {
      const model = await modelOf(CASES[name]);
      const [hf, onnx] = [await exportTo(scratch(), "hf", model), await exportTo(scratch(), "onnx", model)];
      const [logits, texts] = [await logitsInMemory(model, IDS), await mtcliTexts(hf, PROMPTS, 12)];
      made[name] = { model, hf, onnx, logits, texts };
      tokenizer ??= await Tokenizer.load(hf);
      const run = { do: "run", ids: IDS, prompts: PROMPTS.map((prompt) => tokenizer.encode(prompt)) };
      jobs[`onnx ${name}`] = { do: "run_onnx", file: await findModelFile(onnx), ids: IDS };
      jobs[`hf ${name}`] = { ...run, folder: hf, trust: !CASES[name].stock };
      if (CASES[name].stock) continue;
      if (PADDED.includes(name))
        jobs[`padded ${name}`] = {
          ...run,
          folder: await exportTo(scratch(), "hf", model, { stockArchitecture: true }),
        };
      jobs[`untrusted ${name}`] = { do: "run", folder: hf, ids: IDS };
      jobs[`by class ${name}`] = { do: "load_by_class", folder: hf, name: `${CASES[name].family}ForCausalLM` };
      jobs[`tokens ${name}`] = { do: "tokenize", folder: hf, text: "Hello" };
      jobs[`original tokens ${name}`] = { do: "tokenize", folder: model.origin.folder, text: "Hello" };
    }
    resaved = scratch();
    jobs.resave = { do: "resave", folder: made["Qwen2, tapered"].hf, output: resaved };
    outcome = await runJobs(scratch(), jobs);
  });

  test.each(NAMES)("transformers runs and generates: %s", (name) => {
    const { family, stock } = CASES[name];
    expect(EXPORTERS.hf.plan(made[name].model).layout).toBe(stock ? "stock" : "block_configs");
    expectSameModel(`hf ${name}`, name, `${stock ? "" : "Uneven"}${family}ForCausalLM`);
  });

  test.each(PADDED)("padded, the stock class runs and generates: %s", (name) => {
    expectSameModel(`padded ${name}`, name, `${CASES[name].family}ForCausalLM`);
  });

  test.each(UNEVEN)("without trust_remote_code only the tokenizer loads: %s", (name) => {
    expect(() => outcome(`untrusted ${name}`)).toThrow(/trust_remote_code=True/);
    expect(() => outcome(`by class ${name}`)).toThrow(/trust_remote_code=True/);
    expect(outcome(`tokens ${name}`)).toEqual(outcome(`original tokens ${name}`));
  });

  test("mtcli reads a copy that transformers saved", async () => {
    outcome("resave");
    expect(largestGap(await mtcliLogits(resaved, IDS), made["Qwen2, tapered"].logits)).toBeLessThan(1e-4);
  });

  test.each(NAMES)("ONNX Runtime, transformers.js and mtcli run the onnx export: %s", async (name) => {
    const { onnx, logits, texts } = made[name];
    expect(largestGap(outcome(`onnx ${name}`).logits, logits)).toBeLessThan(1e-4);
    expect(await transformersJsTexts(onnx, [PROMPTS], 12)).toEqual([texts]);
    expect(await mtcliTexts(onnx, PROMPTS, 12)).toEqual(texts);
  });
});
