import { InvalidArgumentError, Option } from "commander";
import { DEVICES } from "../backends/device.js";
import { InputError } from "../core/errors.js";
import { statIfThere } from "../core/files.js";
import { expandHome } from "../core/paths.js";
import { parseNumber, parseShare } from "../core/quantities.js";

export const EXIT = { done: 0, failed: 1, badInput: 2, gateFailed: 3 } as const;

export const MODEL_HELP = "a Hugging Face folder, a .gguf file, an ONNX export, an .onnx file, or hf://org/name";

function range(least: number, most: number): string {
  return Number.isFinite(most) ? `from ${least} to ${most}` : `${least} or more`;
}

export function numberFrom(
  least: number,
  most = Number.POSITIVE_INFINITY,
  parse = parseNumber,
): (text: string) => number {
  return (text) => {
    const value = (most === 1 ? parseShare(text) : undefined) ?? parse(text);
    if (value !== undefined && value >= least && value <= most) return value;
    throw new InvalidArgumentError(`Give a number, ${range(least, most)}.`);
  };
}

export function numberList(text: string): number[] {
  return text
    .replace(/^\[|\]$/g, "")
    .split(",")
    .map(numberFrom(Number.MIN_SAFE_INTEGER));
}

export function integerFrom(
  least: number,
  most = Number.POSITIVE_INFINITY,
  parse = parseNumber,
): (text: string) => number {
  return (text) => {
    const value = parse(text);
    if (value !== undefined && Number.isInteger(value) && value >= least && value <= most) return value;
    throw new InvalidArgumentError(`Give a whole number, ${range(least, most)}.`);
  };
}

/** Explains the two usual slips among `key=value` arguments: a path with no key, and a value that the shell has split. */
export async function checkOverrides(overrides: readonly string[]): Promise<void> {
  const place = overrides.findIndex((argument) => !/^'?~(?![\\/])|=/.test(argument));
  if (place < 0) return;
  const [bare, before] = [overrides[place], overrides[place - 1]];
  if (await statIfThere(expandHome(bare))) {
    const meant = /\.(ya?ml|json)$/.test(bare) ? `--config ${bare}` : `model=${bare}`;
    throw new InputError(`The path ${bare} is given with no key. Did you mean ${meant}?`);
  }
  if (before?.includes("="))
    throw new InputError(
      `"${bare}" is not an override. Write key=value, and quote one with a space: "${before} ${bare}".`,
    );
}

export function deviceOption(): Option {
  const option = new Option("--device <device>", "where to compute").choices(DEVICES).default("auto");
  const choose = option.parseArg;
  return option.argParser((text, previous) => choose?.(text.toLowerCase(), previous));
}

export function adapterOption(): Option {
  return new Option("--adapter <folder>", "a LoRA adapter from PEFT, merged into the model");
}

export function draftOption(): Option {
  const help = "decode speculatively: a draft's folder, a smaller model with the same tokenizer, or ngram";
  return new Option("--draft <draft>", help);
}

export function draftTokensOption(): Option {
  const help = "tokens that the draft guesses at a time (default: its own number, or 3)";
  return new Option("--draft-tokens <n>", help).argParser(integerFrom(1));
}

export function apiKeyOption(help: string): Option {
  return new Option("--api-key <key>", help).env("MTCLI_API_KEY");
}

/** Not an option's parser, as commander prints a value that one refuses. */
export function checkApiKey(key: string | undefined): void {
  if (key === undefined || /^[!-~]+$/.test(key)) return;
  throw new InputError(
    "The API key is empty, or has a space or a character outside ASCII. Check --api-key and MTCLI_API_KEY.",
  );
}
