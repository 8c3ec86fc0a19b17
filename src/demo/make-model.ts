/**
 * Trains the demo's model from random weights, with mtcli's own trainer, on the State of the Union addresses.
 * examples/demo/README.md has the commands.
 */
import { mkdir, readdir, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { openBackend } from "../backends/device.js";
import { formatJson } from "../core/json.js";
import { toBatches } from "../data/batches.js";
import { byteSpellings } from "../data/token-bytes.js";
import { Tokenizer } from "../data/tokenizer.js";
import { readHfConfig } from "../formats/hf/read.js";
import { hfExporter } from "../formats/hf/write.js";
import { assembleModel } from "../model/language-model.js";
import { type Weight, weightOf } from "../model/weight.js";
import { meanLoss } from "../modes/training.js";
import { ActivationStore } from "../runtime/activations.js";
import { Stage } from "../runtime/stage.js";
import { narrow } from "../tensor/float-formats.js";
import { Random } from "../tensor/random.js";
import { floats, rowRanges, type Shape } from "../tensor/tensor.js";
import { type TrainingSettings, train } from "../train/loop.js";
import { nextToken } from "../train/objectives.js";
import { epochOrder } from "../train/order.js";
import { TrainableModel } from "../train/trainable-model.js";
import { learnMerges, SPECIAL_TOKENS, tokenizerJson } from "./bpe.js";

const CONFIG = {
  architectures: ["LlamaForCausalLM"],
  model_type: "llama",
  hidden_size: 128,
  intermediate_size: 384,
  num_hidden_layers: 6,
  num_attention_heads: 4,
  num_key_value_heads: 2,
  vocab_size: 1024,
  max_position_embeddings: 128,
  rms_norm_eps: 1e-5,
  rope_theta: 10_000,
  tie_word_embeddings: true,
  bos_token_id: 0,
  eos_token_id: 1,
  dtype: "bfloat16",
};
const BATCH_TOKENS = 2048;
const VALIDATION_BATCHES = 8;
const SETTINGS: TrainingSettings = {
  optimizer: "adamw",
  learningRate: 3e-3,
  autoScale: 1,
  betas: [0.9, 0.95],
  weightDecay: 0.05,
  clip: 1,
  steps: 3600,
  warmup: 0.03,
  accumulation: 1,
  validateEvery: 300,
};

/** Runs of whole sentences, about 1,000 characters each, so that the start token leads to any subject. */
async function readPassages(folder: string): Promise<string[]> {
  const passages: string[] = [];
  for (const name of (await readdir(folder)).filter((file) => file.endsWith(".txt")).sort()) {
    const speech = (await readFile(join(folder, name), "utf8")).replace(/\s+/g, " ");
    for (const [passage] of speech.matchAll(/\S.{1000,}?[a-z]\.(?= [A-Z])|\S.*/g)) passages.push(passage.trim());
  }
  return new Random(0, "passages").shuffled(passages);
}

function randomWeight(name: string, shape: Shape): Weight {
  const random = new Random(0, name);
  // The layers that add to the residual stream start smaller, so that it does not grow with the depth.
  const size = /(o|down)_proj/.test(name) ? 0.04 / Math.sqrt(2 * CONFIG.num_hidden_layers) : 0.04;
  const values = floats(shape).data.map(() => (shape.length === 1 ? 1 : size * random.normal()));
  return weightOf(narrow(floats(shape, values), "bfloat16"));
}

const [texts, work] = process.argv.slice(2);
if (!texts || !work) throw new Error("Usage: node dist/demo/make-model.js FOLDER_OF_TEXTS NEW_FOLDER");
const [source, result] = [join(work, "source"), join(work, "model")];
for (const folder of [source, result]) await mkdir(folder, { recursive: true });

const passages = await readPassages(texts);
const files = {
  "config.json": CONFIG,
  "tokenizer.json": tokenizerJson(
    learnMerges(passages, CONFIG.vocab_size - byteSpellings().length - SPECIAL_TOKENS.length),
  ),
  "tokenizer_config.json": { tokenizer_class: "PreTrainedTokenizerFast", bos_token: "<s>", eos_token: "</s>" },
};
for (const [name, content] of Object.entries(files)) await writeFile(join(source, name), formatJson(content));
const tokenizer = await Tokenizer.load(source);
const ids = Int32Array.from(passages.flatMap((passage) => [...tokenizer.encode(passage), CONFIG.eos_token_id]));
const windows = rowRanges(ids.length, CONFIG.max_position_embeddings).map((range) => ids.subarray(...range));
const training = toBatches(windows.slice(0, -1), BATCH_TOKENS);
const validation = training.splice(0, VALIDATION_BATCHES);
console.log(`${ids.length} tokens`);

const engine = { backend: await openBackend(), activations: new ActivationStore() };
const { architecture, origin } = await readHfConfig(source);
const model = await TrainableModel.open(
  engine,
  assembleModel(architecture, randomWeight, origin),
  nextToken,
  () => true,
);
const batchAt = epochOrder(training.length, 0, "demo");
const course = {
  title: "the demo model",
  key: "training",
  groups: model.groups,
  accumulate: (place: number, weight: number) => model.accumulate(training[batchAt(place)], weight),
  async validate(): Promise<number> {
    const loss = await meanLoss(
      validation.map(({ ids }) => ids.length),
      (batch) => model.loss(validation[batch]),
    );
    console.log(`validation loss ${loss.toFixed(4)}`);
    return loss;
  },
};
await train(engine, new Stage(join(work, "checkpoints"), {}), course, SETTINGS);
await hfExporter.write(await model.finish(), result, () => {});
await engine.backend.close();
console.log(`Wrote ${result}`);
