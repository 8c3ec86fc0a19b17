/** What a draft is trained and measured on: whole documents and conversations, which windows would cut apart. */
import { resolve } from "node:path";
import { setImmediate } from "node:timers/promises";
import { InputError } from "../core/errors.js";
import { type Monitor, warn } from "../core/monitor.js";
import { Random } from "../tensor/random.js";
import { commonPrefixLength, encodeTurns, type MaskedSample, maskAssistant } from "./conversation.js";
import { type Document, namingDocument, withoutChat } from "./documents/document.js";
import { readDocuments } from "./documents/read.js";
import type { Tokenizer } from "./tokenizer.js";

export interface DraftDataOptions {
  calibration?: string;
  evaluation?: string;
  /** `auto` takes conversations as they are given, and has the model continue plain text. */
  responses: "auto" | "given" | "generated";
  /** No more of the calibration file is tokenized once it has given this many. */
  tokens?: number;
  evaluationPrompts: number;
  seqLen: number;
  seed: number;
}

/** An opening of plain text may be cut anywhere. A conversation's prompt is whole. */
export interface Prompt {
  readonly ids: readonly number[];
  readonly whole: boolean;
}

export interface DraftData {
  /** With neither, the model writes its own openings too. */
  readonly training: { samples?: readonly MaskedSample[]; prompts?: readonly Prompt[] };
  /** Absent when the model is to write them. */
  readonly evaluation?: { prompts: readonly (readonly number[])[]; file: string; heldOut: boolean };
}

/** In tokens: the range for training, and the length for measuring. */
export function openingLengths(seqLen: number): { shortest: number; longest: number; measured: number } {
  const within = (length: number): number => Math.max(1, Math.min(length, seqLen >> 1));
  return { shortest: within(8), longest: within(64), measured: within(32) };
}

/** Whether any of the prompts is how `ids` starts. */
export function startsWithAny(ids: readonly number[], prompts: readonly (readonly number[])[]): boolean {
  return prompts.some((prompt) => commonPrefixLength(prompt, ids) === prompt.length);
}

const MAX_BYTES = 16e6;
const CHARACTERS_PER_TOKEN = 4;
/** However small the budget, validation needs some. */
const FEWEST_DOCUMENTS = 16;

/** Cuts a long text into passages of about `size` characters, at a line's end if one is near, or else at a space. */
function passages(text: string, size: number): string[] {
  const result: string[] = [];
  for (let start = 0; start < text.length; ) {
    const ahead = text.slice(start + size, start + 1.5 * size);
    const gap = [ahead.indexOf("\n"), ahead.indexOf(" "), 0].find((index) => index >= 0) as number;
    const end = start + 1.5 * size >= text.length ? text.length : start + size + gap;
    result.push(text.slice(start, end).trim());
    start = end;
  }
  return result.filter((passage) => passage !== "");
}

async function readShuffled(
  tokenizer: Tokenizer,
  file: string,
  key: string,
  { tokens, seqLen, seed }: DraftDataOptions,
): Promise<Document[]> {
  const bytes = Math.max(MAX_BYTES, 2 * CHARACTERS_PER_TOKEN * (tokens ?? 0));
  const { documents } = await readDocuments(file, key, { bytes, seed });
  const pieces = (tokenizer.hasChatTemplate ? documents : documents.map(withoutChat)).flatMap((document): Document[] =>
    "text" in document
      ? passages(document.text, (CHARACTERS_PER_TOKEN / 2) * seqLen).map((text) => ({ where: document.where, text }))
      : [document],
  );
  return new Random(seed, `draft ${key}`).shuffled(pieces);
}

/** Undefined where there is nothing to answer, or no room for an answer. */
function promptOf(tokenizer: Tokenizer, document: Document, length: number, seqLen: number): Prompt | undefined {
  if ("text" in document) {
    const ids = tokenizer.encode(document.text.slice(0, 2 * CHARACTERS_PER_TOKEN * length)).slice(0, length);
    return ids.length > 0 ? { ids, whole: false } : undefined;
  }
  const { messages } = document;
  const answer = messages.findIndex(({ role }) => role === "assistant");
  if (answer === 0) return undefined;
  const ids = namingDocument(document, () =>
    encodeTurns(tokenizer, answer < 0 ? messages : messages.slice(0, answer), true),
  );
  return ids.length > 0 && ids.length + 2 <= seqLen ? { ids, whole: true } : undefined;
}

function samplesOf(tokenizer: Tokenizer, document: Document, seqLen: number): MaskedSample[] {
  if ("messages" in document)
    return namingDocument(document, () => maskAssistant(tokenizer, document.messages, seqLen));
  const ids = tokenizer.encode(document.text).slice(0, seqLen);
  return [{ ids, mask: ids.map(() => 1) }];
}

/** The places from which a draft can be taught: the model wrote that token, and the next. */
export function anchorsOf({ mask }: MaskedSample): number[] {
  return [...mask.keys()].filter((place) => place > 0 && mask[place] && mask[place + 1]);
}

function noPrompts(file: string, seqLen: number): InputError {
  return new InputError(
    `${file} has no prompt that leaves room for an answer within data.seq_len = ${seqLen}. ` +
      "Give conversations that start with a user's turn, or raise data.seq_len.",
  );
}

async function readTraining(
  tokenizer: Tokenizer,
  documents: readonly Document[],
  unseen: readonly (readonly number[])[],
  { calibration: file = "", responses, tokens, seqLen }: DraftDataOptions,
  monitor: Monitor,
): Promise<DraftData["training"]> {
  const given = responses === "given" || (responses === "auto" && documents.some((own) => "messages" in own));
  const [samples, prompts]: [MaskedSample[], Prompt[]] = [[], []];
  let [count, unusable, seen] = [0, 0, 0];
  for (const [index, document] of documents.entries()) {
    if (tokens !== undefined && count >= tokens && index >= FEWEST_DOCUMENTS) break;
    if (index % 64 === 0) await setImmediate().then(() => monitor.signal?.throwIfAborted());
    const found: (MaskedSample | Prompt)[] = given
      ? samplesOf(tokenizer, document, seqLen).filter((sample) => anchorsOf(sample).length > 0)
      : [promptOf(tokenizer, document, openingLengths(seqLen).longest, seqLen) ?? []].flat();
    if (found.length === 0) unusable++;
    for (const own of found) {
      if (startsWithAny(own.ids, unseen)) seen++;
      else {
        if ("mask" in own) samples.push(own);
        else prompts.push(own);
        count += own.ids.length;
      }
    }
  }
  if (count === 0 && seen > 0) {
    throw new InputError(
      `Every document of ${file} starts with a prompt that the draft is measured on. Give more varied data.`,
    );
  }
  if (count === 0 && !given) throw noPrompts(file, seqLen);
  if (count === 0) {
    throw new InputError(
      `${file} has no assistant tokens within data.seq_len = ${seqLen}, so a draft has nothing to learn. ` +
        "Add the assistant's turns, raise data.seq_len, or set speculative.responses=generated to have the model answer.",
    );
  }
  const lack = given ? "assistant tokens" : "prompt that fits";
  if (unusable > 0) warn(monitor, `Records of ${file} left out of the draft's training, with no ${lack}: ${unusable}.`);
  return given ? { samples } : { prompts };
}

export async function readDraftData(
  tokenizer: Tokenizer,
  options: DraftDataOptions,
  monitor: Monitor,
): Promise<DraftData> {
  const { calibration, evaluation: other, evaluationPrompts, seqLen } = options;
  if (calibration === undefined && options.responses === "given")
    throw new InputError("speculative.responses=given needs conversations or text. Set data.calibration.");
  const documents =
    calibration === undefined ? [] : await readShuffled(tokenizer, calibration, "data.calibration", options);
  const heldOut = other === undefined || (calibration !== undefined && resolve(calibration) === resolve(other));
  const file = other ?? calibration;
  if (file === undefined) return { training: {} };
  if (heldOut && documents.length < 2)
    throw new InputError(`${file} has one document, so none is left to measure a draft on. Set data.evaluation.`);

  const kept = heldOut ? Math.min(evaluationPrompts, Math.ceil(documents.length / 8)) : 0;
  const prompts: (readonly number[])[] = [];
  const unseen = heldOut ? documents.slice(0, kept) : await readShuffled(tokenizer, file, "data.evaluation", options);
  for (const document of unseen) {
    const prompt = promptOf(tokenizer, document, openingLengths(seqLen).measured, seqLen);
    if (prompt && prompts.push(prompt.ids) === evaluationPrompts) break;
  }
  const training =
    calibration === undefined ? {} : await readTraining(tokenizer, documents.slice(kept), prompts, options, monitor);
  if (prompts.length === 0) throw noPrompts(file, seqLen);
  return { training, evaluation: { prompts, file, heldOut } };
}
