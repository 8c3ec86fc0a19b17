/** llama.cpp itself, through node-llama-cpp's prebuilt CPU binary. */
import { getLlama, type Llama, LlamaLogLevel, type LlamaModel, type Token } from "node-llama-cpp";

let llama: Promise<Llama> | undefined;

export async function withLlamaModel<T>(path: string, use: (model: LlamaModel) => T | Promise<T>, vocabOnly = false) {
  // With no binary for this machine, it fails instead of downloading llama.cpp and building it.
  llama ??= getLlama({ gpu: false, build: "never", skipDownload: true, logLevel: LlamaLogLevel.error, maxThreads: 1 });
  const model = await (await llama).loadModel({ modelPath: path, vocabOnly });
  try {
    return await use(model);
  } finally {
    await model.dispose();
  }
}

/** `[tokens, vocabulary]`. The binding gives no logits, only what the softmax makes of them. */
export function llamaLogProbabilities(path: string, ids: readonly number[]): Promise<Float32Array> {
  return withLlamaModel(path, async (model) => {
    const context = await model.createContext({ contextSize: 256, threads: 1, flashAttention: false });
    const generateNext = { probabilities: true, options: { temperature: 1, topK: 0, topP: 1, minP: 0 } };
    const outputs = await context.getSequence().controlledEvaluate(ids.map((id) => [id as Token, { generateNext }]));
    const rows = outputs.map((output) => [...(output?.next.probabilities ?? [])].sort(([a], [b]) => a - b));
    return Float32Array.from(rows.flat(), ([, probability]) => Math.log(probability));
  });
}

/** With the special tokens that llama.cpp puts around a text, and with those in it recognized. */
export function llamaIds(model: LlamaModel, text: string): number[] {
  const { shouldPrependBosToken, bos } = model.tokens;
  return [...(shouldPrependBosToken && bos !== null ? [bos] : []), ...model.tokenize(text, true)];
}

/** The root mean square of the difference between two sets of logits, as a share of that of the first, row means aside. */
export function relativeError(logits: Float32Array, other: Float32Array, rows: number): number {
  if (logits.length !== other.length) throw new Error(`Cannot compare ${logits.length} values with ${other.length}`);
  const width = logits.length / rows;
  let [error, size] = [0, 0];
  for (let start = 0; start < logits.length; start += width) {
    const [a, b] = [logits, other].map((all) => {
      const row = all.subarray(start, start + width);
      const mean = row.reduce((sum, value) => sum + value, 0) / width;
      return row.map((value) => value - mean);
    });
    for (const [i, value] of a.entries()) [error, size] = [error + (value - b[i]) ** 2, size + value ** 2];
  }
  return Math.sqrt(error / size);
}
