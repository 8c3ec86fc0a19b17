import type { FileSession } from "../backends/backend.js";
import { UnsupportedError } from "../core/errors.js";
import type { HfConfig } from "../formats/hf/read.js";
import type { Origin } from "../model/language-model.js";
import { narrow, widen } from "../tensor/float-formats.js";
import { takeAlong } from "../tensor/layout.js";
import {
  bytesOf,
  type FloatDType,
  type Floats,
  floats,
  fromBytes,
  int64s,
  rowRanges,
  type Tensor,
} from "../tensor/tensor.js";
import type { Engine } from "./flow.js";
import { type Decoding, logitRows, type Runner } from "./runner.js";

const PAST = "past_key_values.";
const TOKEN_INPUTS = ["input_ids", "attention_mask", "position_ids", "num_logits_to_keep"];

/** Where Node has Float16Array, the engine gives that, and not the bit patterns. */
const widened = (tensor: Tensor<FloatDType>): Floats => widen(fromBytes(tensor.dtype, tensor.shape, bytesOf(tensor)));

/** The tensors are replaced and never changed, so copies can share them. */
interface Sequence {
  cache: Readonly<Record<string, Tensor>>;
  length: number;
}

/** Runs an exported decoder as the file that it is, so that a check of it is a check of the file. */
export class OnnxRunner implements Runner {
  private constructor(
    private readonly session: FileSession,
    private readonly emptyCache: Record<string, Tensor>,
    readonly origin: Origin,
    readonly vocabSize: number,
    private readonly signal?: AbortSignal,
  ) {}

  static async open(file: string, { architecture, origin }: HfConfig, engine: Engine): Promise<OnnxRunner> {
    const session = await engine.backend.openFile(file);
    const refuse = async (cause: string): Promise<never> => {
      await session.close();
      throw new UnsupportedError(
        `${file} ${cause}. mtcli runs decoders that take tokens and a float32 or float16 KV cache.`,
      );
    };
    const headDim = architecture.layers.flat().find((spec) => spec.kind === "attention")?.headDim ?? 0;
    const emptyCache: Record<string, Tensor> = {};
    for (const [name, { dtype, shape }] of session.inputs) {
      if (TOKEN_INPUTS.includes(name)) continue;
      const heads = shape?.[1];
      if (!name.startsWith(PAST) || (dtype !== "float32" && dtype !== "float16") || typeof heads !== "number") {
        return refuse(`has the ${dtype} input ${name}`);
      }
      emptyCache[name] = narrow(floats([1, heads, 0, headDim]), dtype);
    }
    const hasAttention = headDim > 0;
    if (hasAttention && Object.keys(emptyCache).length === 0) return refuse("has no KV cache");
    return new OnnxRunner(session, emptyCache, origin, architecture.head.vocabSize, engine.signal);
  }

  async *logits(sequences: readonly Int32Array[]): AsyncIterable<Floats> {
    for (const ids of sequences) {
      const sequence = this.start();
      for (const [start, end] of rowRanges(ids.length, logitRows(this.vocabSize)))
        yield this.extend(sequence, ids.subarray(start, end));
    }
  }

  decodingRows(): number {
    return 1;
  }

  decode(): Decoding {
    return this.decodeFrom(this.start());
  }

  private decodeFrom(sequence: Sequence): Decoding {
    const feed = async ([tokens]: readonly ArrayLike<number>[]): Promise<Floats> => {
      const last = floats([1, this.vocabSize]);
      for (const [start, end] of rowRanges(tokens.length, logitRows(this.vocabSize))) {
        last.data.set(
          (await this.extend(sequence, Array.from(tokens).slice(start, end), 1)).data.subarray(-this.vocabSize),
        );
      }
      return last;
    };
    const trace: Decoding["trace"] = async (tokens, count) => {
      const early = tokens.slice(0, tokens.length - count);
      if (early.length > 0) await feed([early]);
      const logits = count > 0 ? await this.extend(sequence, tokens.slice(-count)) : floats([0, this.vocabSize]);
      return { logits, states: floats([tokens.length, 0]) };
    };
    const rewind = (length: number): number => {
      if (length >= sequence.length) return sequence.length;
      const kept = [...new Array(length).keys()];
      const cut = (past: Tensor<FloatDType>): Tensor => narrow(takeAlong(widened(past), 2, kept), past.dtype);
      const cache = Object.entries(sequence.cache).map(([name, past]) => [name, cut(past as Tensor<FloatDType>)]);
      return Object.assign(sequence, { length, cache: Object.fromEntries(cache) }).length;
    };
    return { feed, trace, rewind, fork: () => this.decodeFrom({ ...sequence }) };
  }

  close(): Promise<void> {
    return this.session.close();
  }

  private start(): Sequence {
    return { cache: this.emptyCache, length: 0 };
  }

  /** Appends tokens, and gives the logits of at least the last `keep` (0: all). */
  private async extend(sequence: Sequence, ids: ArrayLike<number>, keep = 0): Promise<Floats> {
    this.signal?.throwIfAborted();
    const length = sequence.length + ids.length;
    const outputs = await this.session.run({
      input_ids: int64s([1, ids.length], ids),
      attention_mask: int64s([1, length], new Array(length).fill(1)),
      position_ids: int64s(
        [1, ids.length],
        Array.from(ids, (_, offset) => sequence.length + offset),
      ),
      num_logits_to_keep: int64s([], [keep]),
      ...sequence.cache,
    });
    const cache = Object.keys(sequence.cache).map((name) => [name, outputs[name.replace(PAST, "present.")]]);
    Object.assign(sequence, { length, cache: Object.fromEntries(cache) });
    const { shape, data } = widened(outputs.logits as Tensor<FloatDType>);
    return floats(shape.slice(1), data);
  }
}
