import { Tokenizer } from "../data/tokenizer.js";
import { readSpecialIds } from "../formats/hf/companions.js";
import type { Runner } from "./runner.js";
import type { TextModel } from "./steps.js";

export async function readTextModel(runner: Runner): Promise<TextModel> {
  const tokenizer = await Tokenizer.load(runner.origin.folder);
  const { start, stops } = await readSpecialIds(runner.origin);
  return { runner, tokenizer, start, stops: tokenizer.eosId === undefined ? stops : [...stops, tokenizer.eosId] };
}

/** Also stops where the model starts a new document: greedy, that would be the same one after every prompt. */
export function withinOneDocument(model: TextModel): TextModel {
  return model.start === undefined ? model : { ...model, stops: [...model.stops, model.start] };
}
