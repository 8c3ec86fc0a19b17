import { realpath } from "node:fs/promises";
import type { Backend } from "../../backends/backend.js";
import type { RunConfig } from "../../config/schema.js";
import { ConfigError } from "../../core/errors.js";
import type { Monitor } from "../../core/monitor.js";
import { requireSameVocabulary } from "../../fidelity/vocabulary.js";
import { readCheckpoint } from "../../formats/checkpoint.js";
import { mergeAdapter } from "../../formats/peft/merge.js";
import type { LanguageModel, Lineage } from "../../model/language-model.js";
import { replay } from "../restore.js";
import { unpackForRun } from "./unpack.js";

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
  backend: Backend,
): Promise<Record<"start" | "original", LanguageModel>> {
  const stored = unpackForRun(await readCheckpoint(config.model, monitor), config, monitor);
  const model = config.adapter ? await mergeAdapter(stored, config.adapter, backend, monitor) : stored;
  if (!config.teacher) return { start: model, original: model };
  const teacher = await readCheckpoint(config.teacher, monitor);
  const pathOf = ({ origin }: LanguageModel): Promise<string> => realpath(origin.file ?? origin.folder);
  if (!config.adapter && (await pathOf(teacher)) === (await pathOf(model))) return { start: model, original: model };
  await requireSameVocabulary(
    ...[teacher, model].map(({ origin, head }) => ({ origin, vocabSize: head.spec.vocabSize })),
  );
  return { start: { ...model, lineage: lineageFrom(teacher, model) }, original: teacher };
}
