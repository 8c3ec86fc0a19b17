import { join } from "node:path";
import type { Backend } from "../backends/backend.js";
import { type Device, openBackend } from "../backends/device.js";
import { composeConfig } from "../config/compose.js";
import { toYaml } from "../config/files.js";
import { parseRunConfig, type RunConfig, resolvedValues } from "../config/schema.js";
import { ConfigError } from "../core/errors.js";
import { formatJson } from "../core/json.js";
import { type Monitor, warn } from "../core/monitor.js";
import { peakMemory } from "../core/peak-memory.js";
import { VERSION } from "../core/version.js";
import type { ImageOptions } from "../data/examples/source.js";
import { fingerprint } from "../model/fingerprint.js";
import { type Model, sizeOf } from "../model/model.js";
import type { ScoreFunction } from "../modes/mode.js";
import { modelCard } from "../report/model-card.js";
import { type Plan, REPORT_VERSION, type RunReport } from "../report/types.js";
import { applyModes } from "./apply-modes.js";
import { explainFullDisk } from "./disk.js";
import { writeExports } from "./export.js";
import { AcceptanceGateError, FidelityGateError, gateOf } from "./gate.js";
import { DRAFT_FOLDER, finishDraft } from "./language/draft.js";
import { CONFIG_FILE, MODEL_CARD, PAGE_FILE, REPORT_FILE } from "./outputs.js";
import { prepareRun } from "./prepare.js";
import { type Run, runOf } from "./run.js";
import { RunFolder } from "./run-folder.js";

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
