import { realpath } from "node:fs/promises";
import type { RunConfig } from "../../config/schema.js";
import { ConfigError } from "../../core/errors.js";
import type { Monitor } from "../../core/monitor.js";
import { requireSameVocabulary } from "../../fidelity/vocabulary.js";
import { readCheckpoint } from "../../formats/checkpoint.js";
import type { LanguageModel, Lineage } from "../../model/language-model.js";
import { replay } from "../restore.js";

/** Undefined unless the modes that `model` records lead to it from `teacher`. */
function lineageFrom(teacher: LanguageModel, model: LanguageModel): Lineage | undefined {
  try {
    const replayed = replay(teacher, model);
    return typeof replayed === "string" ? undefined : replayed.lineage;
  } catch (error) {
    if (error instanceof ConfigError) return undefined;
    throw error;
  }
}

export async function openModels(
  config: RunConfig,
  monitor: Monitor,
): Promise<Record<"start" | "original", LanguageModel>> {
  const model = await readCheckpoint(config.model, monitor);
  if (!config.teacher) return { start: model, original: model };
  const teacher = await readCheckpoint(config.teacher, monitor);
  if ((await realpath(teacher.origin.folder)) === (await realpath(model.origin.folder)))
    return { start: model, original: model };
  await requireSameVocabulary(
    ...[teacher, model].map(({ origin, head }) => ({ origin, vocabSize: head.spec.vocabSize })),
  );
  return { start: { ...model, lineage: lineageFrom(teacher, model) }, original: teacher };
}
