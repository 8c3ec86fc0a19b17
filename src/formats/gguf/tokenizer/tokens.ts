/** What writing and reading a GGUF vocabulary must agree on. */

/** For `tokenizer.ggml.token_type`. */
export const TOKEN_TYPES = { normal: 1, unknown: 2, control: 3, userDefined: 4, unused: 5, byte: 6 } as const;

/** SentencePiece's spelling of a space. */
export const SPACE = "▁";

/** The key of each special token's id, by its role in tokenizer_config.json. */
export const SPECIAL_KEYS = {
  bos_token: "tokenizer.ggml.bos_token_id",
  eos_token: "tokenizer.ggml.eos_token_id",
  unk_token: "tokenizer.ggml.unknown_token_id",
  pad_token: "tokenizer.ggml.padding_token_id",
} as const;

/** Further tokens that end a generation. */
export const STOP_KEYS = ["tokenizer.ggml.eot_token_id", "tokenizer.ggml.eom_token_id"] as const;

/** llama.cpp wants a token for every row of the embedding. Its converter fills the gaps with the same names. */
export function fillerToken(id: number): string {
  return `[PAD${id}]`;
}

/** llama.cpp drops the white space after special tokens for a model with such a `general.name`, and for no other. */
export const STRIPPING_NAME = /phi-?3/i;
/** It still keeps the space after these, and fails if one of them or "</s>" is missing. */
export const NEVER_STRIPPING = ["<unk>", "<s>", "<|endoftext|>"];
