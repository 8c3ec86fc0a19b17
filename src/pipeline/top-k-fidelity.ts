/** The four modes of the check over top-k lists, as Model Optimizer's fidelity_check.py has them. */
import { setMaxListeners } from "node:events";
import type { Device } from "../backends/device.js";
import { InputError, RunError } from "../core/errors.js";
import { writeWhole } from "../core/files.js";
import { formatJson } from "../core/json.js";
import { type Monitor, type ProgressEvent, warn } from "../core/monitor.js";
import { parseServerUrl } from "../fidelity/top-k/client.js";
import { checkTokenizers, collectAll, collectBase, collectCandidate, methodFor } from "../fidelity/top-k/collect.js";
import { allSkipped, compareRecords, type TopKScores } from "../fidelity/top-k/compare.js";
import { type Journal, openJournal } from "../fidelity/top-k/journal.js";
import { localSide } from "../fidelity/top-k/local.js";
import { onlyModel } from "../fidelity/top-k/probe.js";
import { readPrompts } from "../fidelity/top-k/prompts.js";
import {
  isScored,
  namingOf,
  type PromptRecord,
  readRecords,
  type ScoredRecord,
  writeRecords,
} from "../fidelity/top-k/records.js";
import { RemoteSide } from "../fidelity/top-k/remote.js";
import { type Continued, PROBE_TEXT, type Side } from "../fidelity/top-k/side.js";
import { REPORT_VERSION } from "../report/types.js";
import { prepareRecordsFile, prepareReportFile } from "./fidelity-outputs.js";

export type TopKMode = "full" | "collect-base" | "collect-quant" | "compare";

/** The flags of `mtcli fidelity`. Each mode reads those that it needs. */
export interface TopKOptions extends Monitor {
  mode?: TopKMode;
  /** A model on this machine, in place of `baseUrl`. `candidate` stands likewise for `quantUrl`. */
  base?: string;
  candidate?: string;
  baseUrl?: string;
  baseModel?: string;
  quantUrl?: string;
  quantModel?: string;
  dataset?: string;
  numPrompts?: number;
  maxNewTokens?: number;
  topK?: number;
  maxPromptChars?: number;
  byText?: boolean;
  concurrency?: number;
  /** In seconds. */
  timeout?: number;
  retries?: number;
  apiKey?: string;
  output?: string;
  outputCollect?: string;
  teacherJsonl?: string;
  baseJsonl?: string;
  quantJsonl?: string;
  seed?: number;
  device?: Device;
}

export interface TopKReport extends TopKScores {
  format_version: number;
  config: { mode: TopKMode; n_prompts_used: number } & Record<string, string | number | undefined>;
  warnings: string[];
}

/** What was written to `path`. */
export type TopKResult = { path: string } & ({ report: TopKReport } | { scored: number; skipped: string[] });

const DEFAULT_TOP_K = 16;
const DEFAULT_REPORT = "fidelity_report.json";

/** A check's options, and what it must close at its end. */
interface Run extends TopKOptions {
  warnings: string[];
  cleanUps: (() => Promise<void>)[];
  stop(reason: unknown): void;
}

function required(run: Run, value: string | undefined, flag: string): string {
  if (value) return value;
  throw new InputError(`--mode ${run.mode} needs ${flag}.`);
}

type Source = { path: string } | { url: string; model: string | undefined; flag: string };

function sourceOf(run: Run, side: "base" | "quant"): Source {
  const [path, url, model] =
    side === "base" ? [run.base, run.baseUrl, run.baseModel] : [run.candidate, run.quantUrl, run.quantModel];
  const flags = `--${side}-url for a server, or ${side === "base" ? "--base" : "--candidate"} for a model on this machine`;
  if (path !== undefined && url !== undefined) throw new InputError(`Give ${flags}, and not both.`);
  if (url === undefined) return { path: required(run, path, flags) };
  return { url: parseServerUrl(url, `--${side}-url`), model, flag: `--${side}-model` };
}

async function openSide(run: Run, source: Source, topK: number): Promise<Side> {
  const { signal, onProgress, device } = run;
  if ("path" in source) {
    const [{ openModel }, { defaultMemoryBudget }] = await Promise.all([
      import("./load.js"),
      import("../runtime/open-runner.js"),
    ]);
    const model = await openModel(source.path, { signal, onProgress, device }, defaultMemoryBudget() / 2);
    run.cleanUps.push(() => model.close());
    return localSide(await model.textModel(), { path: source.path, topK, signal });
  }
  const { url, flag } = source;
  const client = {
    signal,
    onProgress,
    apiKey: run.apiKey,
    timeoutSeconds: run.timeout ?? 300,
    retries: run.retries ?? 4,
  };
  const model = source.model ?? (await onlyModel(url, client, flag));
  return RemoteSide.open({ url, model, label: url, client }, topK);
}

function collect(
  run: Run,
  journal: Journal,
  indices: number[],
  work: (index: number) => Promise<PromptRecord[]>,
): Promise<PromptRecord[][]> {
  return collectAll(indices, work, { ...run, journal, concurrency: run.concurrency ?? 8 });
}

async function promptsOf(run: Run): Promise<{
  prompts: string[];
  config: Record<"num_prompts" | "max_new_tokens" | "top_k" | "max_prompt_chars", number>;
}> {
  const { numPrompts = 128, maxNewTokens = 128, topK = DEFAULT_TOP_K, maxPromptChars = 2000 } = run;
  return {
    prompts: await readPrompts(run.dataset, numPrompts, maxPromptChars, run),
    config: { num_prompts: numPrompts, max_new_tokens: maxNewTokens, top_k: topK, max_prompt_chars: maxPromptChars },
  };
}

async function writeReport(
  run: Run,
  path: string,
  records: PromptRecord[][],
  config: Record<string, string | number | undefined>,
): Promise<TopKResult> {
  const { seed = 0, mode = "full" } = run;
  const { scores, used } = compareRecords(records[0], records[1], seed);
  const { compared, unscored, with_placeholders } = scores.positions;
  if (unscored > 0) {
    warn(
      run,
      `${unscored} of ${compared + unscored} positions were left out: a side's log-probabilities were missing, null or -9999.`,
    );
  }
  if (with_placeholders > 0) {
    warn(
      run,
      `At ${with_placeholders} of ${compared} positions a side gave -9999 or null for some tokens, which count as missing.`,
    );
  }
  const report: TopKReport = {
    format_version: REPORT_VERSION,
    config: { mode, ...config, n_prompts_used: used, seed },
    ...scores,
    warnings: run.warnings,
  };
  await writeWhole(path, formatJson(report));
  return { path, report };
}

async function writeCollected(path: string, records: PromptRecord[]): Promise<TopKResult> {
  const skipped = records.flatMap((record) =>
    isScored(record) ? [] : `prompt ${record.prompt_idx}: ${record.reason}`,
  );
  if (skipped.length === records.length) throw allSkipped(skipped);
  await writeRecords(path, records);
  return { path, scored: records.length - skipped.length, skipped };
}

/** The journal stays if the output cannot be written, as on a full disk. It goes if nothing in it could be compared. */
async function concluding(journal: Journal, writing: Promise<TopKResult>): Promise<TopKResult> {
  const result = await writing.catch((error: unknown) => {
    if (error instanceof RunError) journal.remove();
    throw error;
  });
  journal.remove();
  return result;
}

async function runFull(run: Run): Promise<TopKResult> {
  const sources = [sourceOf(run, "base"), sourceOf(run, "quant")];
  const { output = DEFAULT_REPORT } = run;
  await prepareReportFile(output);
  const { prompts, config } = await promptsOf(run);
  const sides = [await openSide(run, sources[0], config.top_k), await openSide(run, sources[1], config.top_k)];
  const [base, candidate] = sides;
  checkTokenizers(await base.tokenize(PROBE_TEXT), await candidate.tokenize(PROBE_TEXT), run);
  const method = methodFor(sides, config.top_k, run.byText ?? false);
  const journal = await openJournal(output, { prompts, config, method }, sides);
  const pairs = await collect(run, journal, [...prompts.keys()], async (index) => {
    const record = await collectBase(base, index, prompts[index], config.max_new_tokens, method);
    return [record, await collectCandidate(candidate, record, method)];
  });
  const [base_url, quant_url] = sources.map((source) => ("url" in source ? source.url : undefined));
  const models = { base_url, base_model: base.model, quant_url, quant_model: candidate.model };
  const records = [0, 1].map((side) => pairs.flatMap((pair) => pair[side] ?? []));
  const settings = { ...models, dataset: run.dataset ?? "built-in", ...config, token_names: method.naming };
  return concluding(journal, writeReport(run, output, records, settings));
}

async function runCollectBase(run: Run): Promise<TopKResult> {
  const [source, output] = [sourceOf(run, "base"), required(run, run.outputCollect, "--output-collect")];
  await prepareRecordsFile(output, "base");
  const { prompts, config } = await promptsOf(run);
  const base = await openSide(run, source, config.top_k);
  const method = methodFor([base], config.top_k, run.byText ?? false);
  const journal = await openJournal(output, { prompts, config, method }, [base]);
  const records = await collect(run, journal, [...prompts.keys()], async (index) => [
    await collectBase(base, index, prompts[index], config.max_new_tokens, method),
  ]);
  return concluding(journal, writeCollected(output, records.flat()));
}

function isContinued(record: PromptRecord | undefined): record is ScoredRecord & Continued {
  return record !== undefined && isScored(record) && record.prompt !== undefined && record.gen_text !== undefined;
}

async function runCollectQuant(run: Run): Promise<TopKResult> {
  const [source, output] = [sourceOf(run, "quant"), required(run, run.outputCollect, "--output-collect")];
  const file = required(run, run.teacherJsonl, "--teacher-jsonl");
  await prepareRecordsFile(output, "candidate");
  const teacher = await readRecords(file, "--teacher-jsonl");
  const first = teacher.find(isContinued);
  if (!first || teacher.some((record) => isScored(record) && !isContinued(record))) {
    throw new InputError(
      `${file} lacks prompt and gen_text. Give --teacher-jsonl the file that --mode collect-base wrote.`,
    );
  }
  const topK = run.topK ?? first.top_k ?? DEFAULT_TOP_K;
  if (first.top_k && first.top_k !== topK)
    throw new InputError(`${file} was collected with --top-k ${first.top_k}. Use the same.`);

  const candidate = await openSide(run, source, topK);
  const method = methodFor([candidate], topK, namingOf(first) === "text");
  if (method.naming !== namingOf(first)) {
    throw new InputError(
      `${file} names tokens by id, which ${candidate.label} cannot. Collect the base again with --by-text.`,
    );
  }
  checkTokenizers(first.token_ids?.slice(0, first.prompt_token_count), await candidate.tokenize(first.prompt), run);
  const passages = teacher.map(
    (record) => isContinued(record) && [record.prompt_idx, record.prompt, record.gen_text, record.token_ids],
  );
  const journal = await openJournal(output, { passages, method }, [candidate]);
  const byIndex = new Map(teacher.map((record) => [record.prompt_idx, record]));
  const records = await collect(run, journal, [...byIndex.keys()], async (index) => {
    const base = byIndex.get(index);
    return [
      isContinued(base)
        ? await collectCandidate(candidate, base, method)
        : { prompt_idx: index, skipped: true, reason: "The base skipped it." },
    ];
  });
  return concluding(journal, writeCollected(output, records.flat()));
}

async function runCompare(run: Run): Promise<TopKResult> {
  const [base_jsonl, quant_jsonl] = [
    required(run, run.baseJsonl, "--base-jsonl"),
    required(run, run.quantJsonl, "--quant-jsonl"),
  ];
  const { output = DEFAULT_REPORT } = run;
  await prepareReportFile(output);
  const records = [await readRecords(base_jsonl, "--base-jsonl"), await readRecords(quant_jsonl, "--quant-jsonl")];
  const [ours, theirs] = records.map((all) => new Set(all.filter(isScored).map((record) => record.prompt_idx)));
  const n_shared = [...ours].filter((index) => theirs.has(index)).length;
  return writeReport(run, output, records, { base_jsonl, quant_jsonl, n_shared });
}

const MODES: Record<TopKMode, (run: Run) => Promise<TopKResult>> = {
  full: runFull,
  "collect-base": runCollectBase,
  "collect-quant": runCollectQuant,
  compare: runCompare,
};

export async function checkTopK(options: TopKOptions): Promise<TopKResult> {
  const { mode = "full" } = options;
  options.signal?.throwIfAborted();
  const controller = new AbortController();
  // Every request under way listens to it.
  setMaxListeners(0, controller.signal);
  const interrupt = (): void => controller.abort(options.signal?.reason);
  options.signal?.addEventListener("abort", interrupt);
  const warnings: string[] = [];
  const onProgress = (event: ProgressEvent): void => {
    // One server may be both sides.
    if (event.type === "warning" && warnings.includes(event.message)) return;
    if (event.type === "warning") warnings.push(event.message);
    options.onProgress?.(event);
  };
  const stop = (reason: unknown): void => controller.abort(reason);
  const run: Run = { ...options, mode, signal: controller.signal, onProgress, warnings, cleanUps: [], stop };
  try {
    return await MODES[mode](run);
  } finally {
    options.signal?.removeEventListener("abort", interrupt);
    for (const cleanUp of run.cleanUps) await cleanUp();
  }
}
