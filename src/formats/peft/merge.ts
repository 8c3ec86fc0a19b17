/** What PEFT's `merge_and_unload` does, as weights that are worked out when they are read. */
import { join } from "node:path";
import type { Backend } from "../../backends/backend.js";
import { InputError, UnsupportedError } from "../../core/errors.js";
import { statIfThere } from "../../core/files.js";
import { type Monitor, note, warn } from "../../core/monitor.js";
import { multiply } from "../../linalg/multiply.js";
import { EMBEDDING_WEIGHT, HEAD_WEIGHT, isTied, type LanguageModel } from "../../model/language-model.js";
import { weightsOf } from "../../model/model.js";
import { floatDTypeOf, readFloats, type Weight } from "../../model/weight.js";
import { narrow, widen } from "../../tensor/float-formats.js";
import { transpose } from "../../tensor/layout.js";
import {
  type FloatDType,
  type Floats,
  floats,
  type RowRange,
  rowsOf,
  type Shape,
  sameShape,
  type Tensor,
} from "../../tensor/tensor.js";
import { asStored, assembleStored } from "../hf/storage.js";
import { rankAndScale, unsupportedAdapter } from "./config.js";
import { type Adapter, type Factors, readAdapter } from "./read.js";

const OTHER_MODEL = "Give as model the one that the adapter was trained on.";
const TABLES = [EMBEDDING_WEIGHT, HEAD_WEIGHT];

/** Rounded to the type of `like`, as PEFT's result is. */
function computed(like: Weight, compute: (rows: RowRange) => Promise<Floats>): Weight {
  const { shape, encoding } = like;
  return { shape, encoding, read: async (rows = [0, shape[0]]) => narrow(await compute(rows), floatDTypeOf(like)) };
}

/** W + left·right. With `magnitude` (DoRA), each row is then scaled to that length. */
function withProduct(backend: Backend, base: Weight, left: Floats, right: Floats, magnitude?: Floats): Weight {
  return computed(base, async (rows) => {
    const sum = await multiply(backend, rowsOf(left, rows), right, { plus: await readFloats(base, rows) });
    for (const [index, length] of magnitude?.data.subarray(...rows).entries() ?? []) {
      const row = rowsOf(sum, [index, index + 1]).data;
      const factor = length / (Math.sqrt(row.reduce((squares, value) => squares + value * value, 0)) || 1);
      for (let i = 0; i < row.length; i++) row[i] *= factor;
    }
    return sum;
  });
}

/** The model's weights as transformers names and fuses them, while the adapter changes them. */
class Merge {
  private readonly weights: Map<string, Weight>;
  /** While it is, `weights` has no head, and the embedding stands for both. */
  private tied: boolean;

  constructor(
    private readonly model: LanguageModel,
    private readonly adapter: Adapter,
    private readonly backend: Backend,
  ) {
    this.weights = weightsOf(asStored(model));
    this.tied = isTied(model);
  }

  /** Whether the adapter changes the embedding or the head, while they are one tensor. */
  get changesTiedTable(): boolean {
    return this.tied && TABLES.some((name) => this.adapter.factors.has(name.replace(/\.weight$/, "")));
  }

  replaceSaved(): void {
    const { whole, config } = this.adapter;
    const isCopy = (name: string): boolean =>
      config.modules_to_save.some((module) => name.endsWith(`${module}.weight`));
    // PEFT trains a copy of a module to save, which unties it from the other end.
    if (this.tied && !config.ensure_weight_tying && TABLES.some((name) => whole.has(name) && isCopy(name))) {
      this.weights.set(HEAD_WEIGHT, this.find(EMBEDDING_WEIGHT));
      this.tied = false;
    }
    for (const [name, tensor] of whole) {
      const old = this.take(name);
      if (TABLES.includes(name) && tensor.shape[0] !== old.shape[0] && tensor.shape[1] === old.shape[1]) {
        throw unsupportedAdapter(
          this.adapter.folder,
          `a vocabulary resized from ${old.shape[0]} to ${tensor.shape[0]}`,
        );
      }
      this.requireShape(name, tensor, old.shape);
      this.put(
        name,
        computed(old, async (rows) => widen((await tensor.read(rows)) as Tensor<FloatDType>)),
      );
    }
  }

  addFactors(module: string, { a, b, bias, magnitude }: Factors): void {
    const { folder, config } = this.adapter;
    const name = `${module}.weight`;
    const base = this.take(name);
    const isEmbedding = name === EMBEDDING_WEIGHT;
    if (base.shape.length !== 2) throw unsupportedAdapter(folder, `LoRA on ${module} (no linear layer)`);
    if (isEmbedding && config.use_dora) throw unsupportedAdapter(folder, "DoRA on the embedding");
    if (!a || !b || config.use_dora !== (magnitude !== undefined)) {
      throw new InputError(
        `The tensors of ${module} in ${folder} are not those that its adapter_config.json implies. Save the adapter again.`,
      );
    }
    const { rank, scale } = rankAndScale(config, module);
    const [outputs, inputs] = isEmbedding ? base.shape.toReversed() : base.shape;
    this.requireShape(`lora_A of ${module}`, a, [rank, inputs]);
    this.requireShape(`lora_B of ${module}`, b, [outputs, rank]);
    if (magnitude) this.requireShape(`the magnitudes of ${module}`, magnitude, [outputs]);
    for (let i = 0; i < a.data.length; i++) a.data[i] *= scale;
    const [left, right] = isEmbedding ? [transpose(a), transpose(b)] : [b, a];
    this.put(name, withProduct(this.backend, base, left, right, magnitude));
    if (!bias) return;
    const old = this.take(`${module}.bias`);
    this.requireShape(`the bias of ${module}`, bias, old.shape);
    const sum = async (rows: RowRange): Promise<Floats> => {
      const { shape, data } = await readFloats(old, rows);
      return floats(
        shape,
        data.map((value, i) => value + scale * bias.data[rows[0] + i]),
      );
    };
    this.put(`${module}.bias`, computed(old, sum));
  }

  result(): LanguageModel {
    const { blocks, head, origin, history } = this.model;
    const layers = blocks.map(({ parts }) => parts.flatMap(({ spec }) => (spec.kind === "head" ? [] : spec)));
    const architecture = { layers, head: head.spec, tied: this.tied, contextLength: origin.contextLength };
    return assembleStored(architecture, (name) => this.find(name), origin, history);
  }

  private slot(name: string): string {
    return this.tied && name === HEAD_WEIGHT ? EMBEDDING_WEIGHT : name;
  }

  private put(name: string, weight: Weight): void {
    this.weights.set(this.slot(name), weight);
  }

  private find(name: string): Weight {
    const weight = this.weights.get(this.slot(name));
    if (!weight)
      throw new InputError(`The adapter ${this.adapter.folder} changes ${name}, which the model lacks. ${OTHER_MODEL}`);
    return weight;
  }

  /** A weight that is about to be changed. */
  private take(name: string): Weight {
    const weight = this.find(name);
    if (weight.encoding.kind === "float") return weight;
    throw new UnsupportedError(
      `The adapter changes ${name}, which is quantized. Merge it into the unquantized model, and quantize that.`,
    );
  }

  private requireShape(what: string, { shape }: { shape: Shape }, expected: Shape): void {
    if (sameShape(shape, expected)) return;
    throw new InputError(
      `In ${this.adapter.folder}, ${what} has the shape [${shape}], where the model and adapter_config.json imply [${expected}]. ${OTHER_MODEL}`,
    );
  }
}

/** `backend` must stay open for as long as the result's weights are read. */
export async function mergeAdapter(
  model: LanguageModel,
  folder: string,
  backend: Backend,
  monitor: Monitor,
): Promise<LanguageModel> {
  const adapter = await readAdapter(folder, model.origin);
  const merge = new Merge(model, adapter, backend);
  merge.replaceSaved();
  if (merge.changesTiedTable) {
    if (adapter.config.ensure_weight_tying)
      throw unsupportedAdapter(folder, "ensure_weight_tying with LoRA on the embedding");
    warn(
      monitor,
      `The model's embedding and head are one tensor, so the LoRA of ${folder} on either changes both, as in PEFT's merge. ` +
        "The result differs from the model as it was trained.",
    );
  }
  // The embedding comes before the head, which matters for DoRA where they are one tensor.
  const isHead = ([module]: [string, Factors]): number => Number(`${module}.weight` === HEAD_WEIGHT);
  for (const [module, factors] of [...adapter.factors].sort((a, b) => isHead(a) - isHead(b)))
    merge.addFactors(module, factors);
  if (await statIfThere(join(folder, "tokenizer_config.json"))) {
    note(monitor, `The tokenizer and the chat template are the model's. Those in ${folder} are not used.`);
  }
  return merge.result();
}
