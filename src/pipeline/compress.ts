import { join } from "node:path";
import type { Backend } from "../backends/backend.js";
import { type Device, openBackend } from "../backends/device.js";
import { composeConfig } from "../config/compose.js";
import { toYaml } from "../config/files.js";
import { parseRunConfig, type RunConfig, resolvedValues } from "../config/schema.js";
import { ConfigError, InputError, RunError } from "../core/errors.js";
import { hashOf } from "../core/hash.js";
import { formatJson } from "../core/json.js";
import { type Monitor, warn } from "../core/monitor.js";
import { peakMemory } from "../core/peak-memory.js";
import { VERSION } from "../core/version.js";
import type { ImageOptions } from "../data/examples/source.js";
import { networkFile } from "../formats/locate.js";
import { fingerprint } from "../model/fingerprint.js";
import { type Model, sizeOf } from "../model/model.js";
import type { ScoreFunction } from "../modes/mode.js";
import { modelCard } from "../report/model-card.js";
import { type Plan, REPORT_VERSION, type RunReport } from "../report/types.js";
import { DEFAULT_ACTIVATION_BYTES } from "../runtime/activations.js";
import { defaultMemoryBudget } from "../runtime/open-runner.js";
import { applyModes } from "./apply-modes.js";
import { isDiskFull, requireRoom } from "./disk.js";
import { writeExports } from "./export.js";
import { AcceptanceGateError, FidelityGateError, gateOf } from "./gate.js";
import { DRAFT_FOLDER, draftSettings, finishDraft } from "./language/draft.js";
import { languageWorkload } from "./language/workload.js";
import { networkWorkload } from "./network/workload.js";
import { checkOutputs, isInside, MODEL_CARD } from "./outputs.js";
import { planRun } from "./plan.js";
import type { Setup } from "./plan-context.js";
import { type Run, runOf } from "./run.js";
import { RunFolder } from "./run-folder.js";

export const REPORT_FILE = "report.json";
export const PAGE_FILE = "report.html";
const CONFIG_FILE = "config.yaml";

/** The exports that are Hugging Face folders. */
const CARDED = ["hf", "modelopt"];

/** The keys of a config file; docs/config.md describes each. A mode's settings go under its name. */
export interface CompressConfig {
  model?: string;
  adapter?: string;
  teacher?: string;
  output?: string;
  device?: Device;
  seed?: number;
  memory_budget?: number | string;
  data?: {
    calibration?: string;
    evaluation?: string;
    samples?: number;
    evaluation_samples?: number;
    seq_len?: number;
    outputs?: "auto" | "classes" | "values";
  } & ImageOptions;
  modes?: readonly string[];
  export?: readonly string[];
  stock_architecture?: boolean;
  onnx_products?: "auto" | "int8" | "float";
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
  /** For fastnas, in the place of `fastnas.score`. */
  score?: ScoreFunction;
}

/**
 * Applies the modes, writes the exports, checks them, and returns the report. Calling it again resumes or reuses the
 * work in the output folder. When the `max_kl` gate fails, it throws a FidelityGateError that holds the report,
 * and when `min_acceptance` does, an AcceptanceGateError.
 */
export async function compress(config: CompressConfig, options: CompressOptions = {}): Promise<RunReport> {
  const { configFile: file, overrides } = options;
  const { sweep, ...values } = await composeConfig({ file, values: config, overrides });
  if (sweep !== undefined && sweep !== null) {
    throw new ConfigError(
      "This config has a sweep section. Run it with mtcli sweep, or add sweep=null to make one run without it.",
    );
  }
  return compressChecked(parseRunConfig(values), options);
}

/** @internal */
export async function compressChecked(config: RunConfig, options: CompressOptions): Promise<RunReport> {
  const report = await runConfig(config, options).catch(explainFullDisk);
  if (report.gate?.passed === false) throw new FidelityGateError(report.gate, report);
  if (report.draft?.gate?.passed === false) throw new AcceptanceGateError(report.draft, report);
  return report;
}

export function explainFullDisk(error: unknown): never {
  if (!isDiskFull(error)) throw error;
  throw new RunError(
    `The disk is full, or your quota of it. Free some space, and run the same command again to resume.`,
    { cause: error },
  );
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

/** @internal Makes every check that comes before the work, and writes nothing. */
export async function prepareRun(
  config: RunConfig,
  configFile: string | undefined,
  backend: Backend,
  monitor: Monitor,
): Promise<{ setup: Setup; plan: Plan; keepsConfig: boolean }> {
  const keepsConfig = await isOwnConfigFile(config, configFile);
  const names = [...config.export, REPORT_FILE, PAGE_FILE, ...(keepsConfig ? [] : [CONFIG_FILE])];
  if (draftSettings(config)) names.push(DRAFT_FOLDER);
  const others = [config.adapter, config.data.calibration, config.data.evaluation, configFile].filter(
    (path) => typeof path === "string",
  );
  const guard = (models: string[]): Promise<void> => checkOutputs(config.output, names, [...models, ...others]);
  const memoryBudget = config.memory_budget ?? defaultMemoryBudget();
  const file = networkFile(config.model);
  const workload = await (file
    ? networkWorkload(file, config, backend, guard)
    : languageWorkload(config, backend, memoryBudget, guard, monitor));
  const activationBudget = config.memory_budget ?? Math.min(memoryBudget, DEFAULT_ACTIVATION_BYTES);
  const setup = { config, workload, memoryBudget, activationBudget };
  const plan = planRun(setup, backend.name);
  await requireRoom(config.output, plan.disk_bytes);
  return { setup, plan, keepsConfig };
}

/** @internal `host` is the folder of a sweep, which then holds the run's stages. */
export async function runConfig(config: RunConfig, options: CompressOptions, host?: RunFolder): Promise<RunReport> {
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
    const { setup, plan, keepsConfig } = await prepareRun(config, options.configFile, backend, monitor);
    options.onPlan?.(plan);
    for (const model of [setup.workload.start, setup.workload.original]) await fingerprint(model, monitor);

    folder = await RunFolder.open(config.output, monitor, host);
    // A report is there only while it describes the exports beside it.
    for (const name of [REPORT_FILE, PAGE_FILE]) await folder.withdraw(name);
    if (!keepsConfig) await folder.publishText(CONFIG_FILE, toYaml(resolvedValues(config)));
    const { history, ...results } = await runStages(runOf(setup, backend, folder, monitor), options.score);

    const report: RunReport = {
      format_version: REPORT_VERSION,
      mtcli_version: VERSION,
      device: backend.name,
      model: plan.model,
      ...results,
      notes: [...plan.notes, ...fallbackNotes(backend)],
      warnings,
      seconds: (performance.now() - start) / 1000,
      memory: { expected_bytes: plan.memory_bytes, peak_bytes: await peakMemory() },
      disk: { expected_bytes: plan.disk_bytes },
    };
    for (const format of config.export.filter((own) => CARDED.includes(own))) {
      await folder.amend(format, MODEL_CARD, modelCard(report, format, history));
      report.exports[format].bytes = await folder.bytesOf(format);
    }
    await folder.publishText(REPORT_FILE, formatJson(report));
    // Loaded only here, so that the other commands do not wait for the plotting library.
    const { runPage } = await import("../report/html/run.js");
    await folder.publishText(PAGE_FILE, runPage(report));
    await folder.dropUnusedStages();
    return report;
  } finally {
    await folder?.close();
    await backend.close();
  }
}

function fallbackNotes({ fallbacks }: Backend): string[] {
  return fallbacks.size > 0
    ? [`Some or all nodes of these operators ran on the CPU: ${[...fallbacks].sort().join(", ")}.`]
    : [];
}

type Results = Pick<
  RunReport,
  | "teacher"
  | "result"
  | "layers"
  | "network"
  | "data"
  | "modes"
  | "exports"
  | "fidelity"
  | "gate"
  | "diagnosis"
  | "draft"
>;

async function runStages(run: Run, score?: ScoreFunction): Promise<Results & Pick<Model, "history">> {
  const { config, workload } = run;
  const { start, original, data } = workload;
  const { model, modes, calibrated, draft } = await applyModes(run, score);
  const exports = await writeExports(run, model);
  if (!draft && (await run.folder.keyOf(DRAFT_FOLDER)))
    warn(
      run,
      `${join(config.output, DRAFT_FOLDER)} is from another run. Add speculative to modes to renew it, or delete it.`,
    );
  const { fidelity, diagnosis } = data.evaluation
    ? await workload.check(run, model)
    : { fidelity: null, diagnosis: null };
  return {
    history: model.history,
    teacher:
      config.teacher && original !== start
        ? { path: config.teacher, layers: original.blocks.length, ...sizeOf(original) }
        : null,
    result: sizeOf(model),
    ...workload.changes(model),
    data: { ...data, calibration: calibrated ? data.calibration : null },
    modes,
    exports,
    fidelity,
    gate: gateOf(Object.values(fidelity ?? {}), config.fidelity?.max_kl),
    diagnosis,
    ...(draft && model.kind === "language" && { draft: await finishDraft(run, model, draft) }),
  };
}
