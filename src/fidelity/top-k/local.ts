import { nameOfId } from "../../data/token-bytes.js";
import { encodePrompt } from "../../runtime/context.js";
import { logprobsByName, rankSequence } from "../../runtime/logprobs.js";
import { generateSteps, requireTokenIds, type TextModel } from "../../runtime/steps.js";
import { PROBE_TEXT, SIGNATURE_LENGTH, type Side, SkipError, textOfBytes } from "./side.js";

export interface LocalOptions {
  path: string;
  topK: number;
  signal?: AbortSignal;
}

/** A model in this process, whose predictions are cut to the lists that `mtcli serve` or vLLM would send. */
export async function localSide(model: TextModel, { path, topK, signal }: LocalOptions): Promise<Side> {
  const { runner, tokenizer, stops } = model;
  const { contextLength } = runner.origin;
  const requireFit = (length: number): void => {
    if (length <= contextLength) return;
    throw new SkipError(
      `${length} tokens do not fit the context of ${path}, which has ${contextLength}. Lower --max-prompt-chars or --max-new-tokens.`,
    );
  };
  const probed = await rankSequence(
    runner,
    encodePrompt(model, PROBE_TEXT).slice(0, contextLength),
    SIGNATURE_LENGTH,
    signal,
  );
  return {
    label: path,
    model: path,
    takesIds: true,
    namesIds: true,
    signature: probed.at(-1)?.top.map(({ logprob }) => logprob) ?? [],
    tokenize: async (text) => encodePrompt(model, text),
    async continue(prompt, maxNewTokens) {
      const ids = encodePrompt(model, prompt);
      const passage = { prompt, gen_text: "", prompt_token_count: ids.length };
      requireFit(ids.length + Math.max(1, maxNewTokens));
      for await (const { text } of generateSteps(model, ids, { maxNewTokens, signal })) passage.gen_text += text;
      const ended = ids.length > passage.prompt_token_count && stops.includes(ids[ids.length - 1]);
      return { ...passage, token_ids: ended ? ids.slice(0, -1) : ids };
    },
    async score({ prompt, gen_text, token_ids }, naming) {
      const ids = token_ids ?? encodePrompt(model, prompt + gen_text);
      requireFit(ids.length);
      requireTokenIds(ids, runner, "The base model's text");
      const nameOf = naming === "ids" ? nameOfId : (id: number): string => textOfBytes(tokenizer.bytesOf(id));
      const ranked = await rankSequence(runner, ids, topK, signal);
      return { tokens: ids.map(nameOf), top_logprobs: [null, ...ranked.map((token) => logprobsByName(token, nameOf))] };
    },
  };
}
