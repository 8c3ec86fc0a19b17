import { join } from "node:path";
import { InputError } from "../core/errors.js";
import { statIfThere } from "../core/files.js";
import { Tokenizer } from "../data/tokenizer.js";
import type { Runner } from "../runtime/runner.js";

const REMEDY = "Compare a model with one that was made from it.";

/** Ids must mean the same to two models. One that came without a tokenizer is taken on trust. */
export async function requireSameVocabulary(...models: Pick<Runner, "origin" | "vocabSize">[]): Promise<void> {
  const [base, candidate] = models;
  const folders = models.map(({ origin }) => origin.folder);
  const names = models.map(({ origin }) => origin.file ?? origin.folder);
  if (base.vocabSize !== candidate.vocabSize) {
    throw new InputError(
      `${names[0]} has ${base.vocabSize} tokens and ${names[1]} has ${candidate.vocabSize}, ` +
        `so their predictions cannot be compared. ${REMEDY}`,
    );
  }
  for (const folder of folders) if (!(await statIfThere(join(folder, "tokenizer.json")))) return;
  const [first, second] = await Promise.all(folders.map((folder) => Tokenizer.load(folder)));
  if (!first.sameVocabulary(second))
    throw new InputError(`${names.join(" and ")} have different tokenizers. ${REMEDY}`);
}
