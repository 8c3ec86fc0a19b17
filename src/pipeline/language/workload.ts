import { join } from "node:path";
import type { Backend } from "../../backends/backend.js";
import { fidelitySchema, type RunConfig } from "../../config/schema.js";
import { ConfigError } from "../../core/errors.js";
import { statIfThere } from "../../core/files.js";
import { readJsonObject } from "../../core/json.js";
import type { Monitor } from "../../core/monitor.js";
import { type LanguageModel, linearSets } from "../../model/language-model.js";
import { sizeOf } from "../../model/model.js";
import { layerChanges } from "../../report/layers.js";
import { decodingMemory, scoringMemory } from "../../runtime/memory.js";
import type { Run } from "../run.js";
import type { Workload } from "../workload.js";
import { checkExports } from "./check-exports.js";
import { diagnose } from "./diagnose.js";
import { draftDataOf } from "./draft.js";
import { openModels } from "./open-models.js";
import { type LanguageRun, samplesFor } from "./run.js";
import { readTexts } from "./texts.js";

/**
 * The keys of the data files that the run has no use for: tokenizing them could take longer than all its work. One that
 * is missing is left to be refused as in any run.
 */
async function idleFiles({ steps, fidelity, data }: RunConfig, model: LanguageModel): Promise<string[]> {
  if (fidelity || steps.length !== 1 || !steps[0].mode.needsNoText?.(model, steps[0].config)) return [];
  const keys: string[] = [];
  for (const key of ["calibration", "evaluation"] as const) {
    const file = data[key];
    if (file && (await statIfThere(file))) keys.push(key);
  }
  return keys;
}

function widestInput(model: LanguageModel): number {
  return linearSets(model).reduce((most, [{ weight }]) => Math.max(most, weight.shape[1]), 0);
}

/** `guard` is told of the models' folders before any data is read. */
export async function languageWorkload(
  config: RunConfig,
  backend: Backend,
  memoryBudget: number,
  guard: (paths: string[]) => Promise<void>,
  monitor: Monitor,
): Promise<Workload> {
  const { start, original } = await openModels(config, monitor, backend);
  const paths = [start, original].map(({ origin }) => origin.file ?? origin.folder);
  await guard(paths);
  const contextLength = Math.min(original.origin.contextLength, start.origin.contextLength);
  const origin = { ...original.origin, contextLength };
  const unread = await idleFiles(config, start);
  const data = { ...config.data, ...Object.fromEntries(unread.map((key) => [key, undefined])) };
  const texts = await readTexts({ origin, vocabSize: original.head.spec.vocabSize }, data, config.seed, monitor);
  const { seqLen, calibration, evaluation } = texts;
  // A run with no data files may never read it, and would copy a pointer or half a download into its exports.
  if (!calibration.samples && !evaluation.samples) await readJsonObject(join(start.origin.folder, "tokenizer.json"));
  const sameStream =
    start.blocks.length === original.blocks.length && start.head.spec.hiddenSize === original.head.spec.hiddenSize;
  const aligned = start.lineage !== undefined || sameStream;
  const within = (run: Run): LanguageRun => ({ ...run, original, texts, aligned });

  return {
    start,
    original,
    paths,
    facts: {
      calibrationTokens: calibration.report.tokens,
      trainingTokens: calibration.pool?.reduce((sum, { length }) => sum + length, 0) ?? calibration.report.tokens,
      seqLen,
      alignedWithTeacher: aligned,
      draftData: await draftDataOf(config, start, seqLen, monitor),
      examples() {
        throw new ConfigError("A language model takes text, not examples. Use this mode on an .onnx file.");
      },
    },
    data: { calibration: calibration.report, evaluation: config.fidelity && evaluation.report },
    notes: unread.map((key) => `data.${key} is not read, as this run neither calibrates nor checks.`),
    streamBytes: 4 * calibration.report.tokens * original.head.spec.hiddenSize,
    innerBytes: 4 * calibration.report.tokens * widestInput(start),

    memory(calibrates, exports) {
      const writing =
        calibrates && !calibration.samples
          ? [decodingMemory(original, calibration.report.samples, seqLen, memoryBudget)]
          : [];
      if (!config.fidelity) return writing;
      const [prompts, length] = [evaluation.report.samples, seqLen + config.fidelity.max_new_tokens];
      const share = memoryBudget / (1 + exports.length);
      // ONNX Runtime holds a whole file, its 16-bit tensors widened, and for a moment a second copy.
      const loaded = exports.reduce(
        (sum, { format, weight_bytes }) => sum + (format === "onnx" ? 4 * weight_bytes : 0),
        0,
      );
      return [
        ...writing,
        decodingMemory(original, prompts, length, memoryBudget),
        (1 + exports.length) * scoringMemory(original, prompts, length, share) + loaded,
        // Each model is timed with all its weights in memory, while those of the one before may not yet be collected.
        2 * Math.min(memoryBudget, 4 * sizeOf(original).parameters) + loaded,
      ];
    },

    calibration: (run) => samplesFor(within(run), "calibration"),
    training: async (run) => calibration.pool ?? samplesFor(within(run), "calibration"),
    changes: (model) => ({ layers: layerChanges(aligned ? original : start, model as LanguageModel) }),

    async check(run, model) {
      const { reports, excerpts } = await checkExports(within(run), config.fidelity ?? fidelitySchema.parse({}));
      return {
        fidelity: reports,
        diagnosis: await diagnose(within(run), model as LanguageModel, excerpts[config.export[0]]),
      };
    },
  };
}
