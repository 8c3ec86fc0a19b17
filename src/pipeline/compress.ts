import { join } from "node:path";
import { type Device, openBackend } from "../backends/device.js";
import { composeConfig } from "../config/compose.js";
import { toYaml } from "../config/files.js";
import { parseRunConfig, type RunConfig, resolvedValues } from "../config/schema.js";
import { InputError, RunError, systemCode } from "../core/errors.js";
import { hashOf } from "../core/hash.js";
import { formatJson } from "../core/json.js";
import type { Monitor } from "../core/monitor.js";
import { peakMemory } from "../core/peak-memory.js";
import { VERSION } from "../core/version.js";
import { fingerprint } from "../model/fingerprint.js";
import { sizeOf } from "../model/model.js";
import { type Plan, REPORT_VERSION, type RunReport } from "../report/types.js";
import { ActivationStore } from "../runtime/activations.js";
import { defaultMemoryBudget } from "../runtime/open-runner.js";
import { applyModes } from "./apply-modes.js";
import { checkExports } from "./check-exports.js";
import { writeExports } from "./export.js";
import { FidelityGateError, gateOf } from "./gate.js";
import { openModels } from "./open-models.js";
import { checkOutputs, isInside } from "./outputs.js";
import { planRun } from "./plan.js";
import type { Run } from "./run.js";
import { RunFolder } from "./run-folder.js";
import { readTexts } from "./texts.js";

export const REPORT_FILE = "report.json";
const CONFIG_FILE = "config.yaml";

/** The keys of a config file; docs/config.md describes each. A mode's settings go under its name. */
export interface CompressConfig {
  model?: string;
  teacher?: string;
  output?: string;
  device?: Device;
  seed?: number;
  memory_budget?: number | string;
  data?: { calibration?: string; evaluation?: string; samples?: number; evaluation_samples?: number; seq_len?: number };
  modes?: readonly string[];
  export?: readonly string[];
  stock_architecture?: boolean;
  fidelity?: { max_kl?: number; max_new_tokens?: number } | null;
  [section: string]: unknown;
}

export interface CompressOptions extends Monitor {
  /** A config file, which the `config` argument is laid over. */
  configFile?: string;
  /** `key=value`, as on the command line. They come last. */
  overrides?: readonly string[];
  /** Called once, when the input has been checked and before any long work. */
  onPlan?: (plan: Plan) => void;
}

/**
 * Applies the modes, writes the exports, checks them, and returns the report. Calling it again resumes or reuses the
 * work in the output folder. When the `max_kl` gate fails, it throws a FidelityGateError that holds the report.
 */
export async function compress(config: CompressConfig, options: CompressOptions = {}): Promise<RunReport> {
  const { configFile: file, overrides } = options;
  const checked = parseRunConfig(await composeConfig({ file, values: config, overrides }));
  try {
    const report = await runConfig(checked, options);
    if (report.gate?.passed === false) throw new FidelityGateError(report.gate, report);
    return report;
  } catch (error) {
    if (systemCode(error) !== "ENOSPC") throw error;
    throw new RunError(`The disk is full. Free some space, and run the same command again to resume.`, {
      cause: error,
    });
  }
}

/** Running from an earlier run's config.yaml is fine, as long as that file then needs no change. */
async function isOwnConfigFile(config: RunConfig, file: string | undefined): Promise<boolean> {
  if (file === undefined || !(await isInside(file, join(config.output, CONFIG_FILE)))) return false;
  const alone = await composeConfig({ file })
    .then(parseRunConfig)
    .then(resolvedValues, () => undefined);
  if (hashOf(alone) === hashOf(resolvedValues(config))) return true;
  throw new InputError(
    `This run would write its resolved config over its input ${file}. Move that file, or choose another output.`,
  );
}

async function runConfig(config: RunConfig, options: CompressOptions): Promise<RunReport> {
  const start = performance.now();
  const warnings: string[] = [];
  const monitor: Monitor = {
    signal: options.signal,
    onProgress(event) {
      if (event.type === "warning") warnings.push(event.message);
      options.onProgress?.(event);
    },
  };
  const backend = await openBackend(config.device, monitor);
  let folder: RunFolder | undefined;
  try {
    const models = await openModels(config, monitor);
    const { original } = models;
    const keepsConfig = await isOwnConfigFile(config, options.configFile);
    const inputs = [
      models.start.origin.folder,
      original.origin.folder,
      config.data.calibration,
      config.data.evaluation,
      options.configFile,
    ];
    const names = [...config.export, REPORT_FILE, ...(keepsConfig ? [] : [CONFIG_FILE])];
    await checkOutputs(
      config.output,
      names,
      inputs.filter((path) => typeof path === "string"),
    );

    const contextLength = Math.min(original.origin.contextLength, models.start.origin.contextLength);
    const origin = { ...original.origin, contextLength };
    const texts = await readTexts(
      { origin, vocabSize: original.head.spec.vocabSize },
      config.data,
      config.seed,
      monitor,
    );
    const memoryBudget = config.memory_budget ?? defaultMemoryBudget();
    const setup = { config, ...models, texts, memoryBudget };
    const plan = planRun(setup, backend.name);
    options.onPlan?.(plan);
    for (const model of Object.values(models)) await fingerprint(model, monitor);

    folder = await RunFolder.open(config.output, monitor);
    // A report is there only while it describes the exports beside it.
    await folder.withdraw(REPORT_FILE);
    if (!keepsConfig) await folder.publishText(CONFIG_FILE, toYaml(resolvedValues(config)));
    const activations = new ActivationStore(memoryBudget, join(folder.scratch, "activations"));
    const results = await runStages({ ...monitor, ...setup, backend, activations, folder });

    const report: RunReport = {
      format_version: REPORT_VERSION,
      mtcli_version: VERSION,
      device: backend.name,
      model: plan.model,
      ...results,
      notes: plan.notes,
      warnings,
      seconds: (performance.now() - start) / 1000,
      memory: { expected_bytes: plan.memory_bytes, peak_bytes: await peakMemory() },
    };
    await folder.publishText(REPORT_FILE, formatJson(report));
    await folder.dropUnusedStages();
    return report;
  } finally {
    await folder?.close();
    await backend.close();
  }
}

async function runStages(
  run: Run,
): Promise<Pick<RunReport, "result" | "data" | "modes" | "exports" | "fidelity" | "gate">> {
  const { config, texts } = run;
  const { model, modes, calibrated } = await applyModes(run);
  const exports = await writeExports(run, model);
  const fidelity = config.fidelity && (await checkExports(run, config.fidelity));
  return {
    result: sizeOf(model),
    data: {
      calibration: calibrated ? texts.calibration.report : null,
      evaluation: fidelity && texts.evaluation.report,
    },
    modes,
    exports,
    fidelity,
    gate: gateOf(Object.values(fidelity ?? {}), config.fidelity?.max_kl),
  };
}
