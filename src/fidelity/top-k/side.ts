/** One of the two models of a check over top-k lists: a server, or a model on this machine. */
import { RunError } from "../../core/errors.js";

/** How `tokens` and the keys of `top_logprobs` name a token: "token_id:42", or by its text, which may be ambiguous. */
export type Naming = "ids" | "text";

/** A prompt and the base model's continuation. */
export interface Continued {
  prompt: string;
  gen_text: string;
  prompt_token_count: number;
  /** Of both together. Without them the text is sent, and each side tokenizes it. */
  token_ids?: number[];
  /** The tokens' names, as far as they are known. */
  tokens?: string[];
}

export type TopList = Record<string, number>;

export interface Scores {
  tokens: string[];
  /** For each token, the likeliest ones in its place. Null for the first, and wherever the side gave none. */
  top_logprobs: (TopList | null)[];
}

export interface Side {
  /** For messages. */
  readonly label: string;
  /** The served name, or the path. */
  readonly model: string;
  readonly takesIds: boolean;
  readonly namesIds: boolean;
  /** The highest log-probabilities after PROBE_TEXT, by which a resumed run knows that the model is the same. */
  readonly signature: readonly number[];
  /** Undefined if the side does not tell. */
  tokenize(text: string): Promise<number[] | undefined>;
  /** Greedily. The end token is left out, as the text does not have it. */
  continue(prompt: string, maxNewTokens: number, naming: Naming): Promise<Continued>;
  score(passage: Continued, naming: Naming): Promise<Scores>;
}

export const PROBE_TEXT = "Once upon a time, there was a small house at the end of the";
export const SIGNATURE_LENGTH = 3;

/** What OpenAI's API and vLLM send in place of -Infinity. */
export const NO_LOGPROB = -9999;

/** This prompt cannot be compared, and the others may be. */
export class SkipError extends RunError {}

/** Part of a character becomes U+FFFD, as it does in vLLM and SGLang. */
export function textOfBytes(bytes: ArrayLike<number>): string {
  return Buffer.from(Uint8Array.from(bytes)).toString();
}
