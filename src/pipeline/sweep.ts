import { openBackend } from "../backends/device.js";
import { RunError } from "../core/errors.js";
import { formatJson } from "../core/json.js";
import { note, startTask, warn } from "../core/monitor.js";
import { VERSION } from "../core/version.js";
import { sweepCsv } from "../report/csv.js";
import { emptyRow, fillTargets, measuredRow, rankRows } from "../report/sweep-rows.js";
import { REPORT_VERSION, type SweepPoint, type SweepReport } from "../report/types.js";
import { InfeasibleError } from "../search/constraints.js";
import { type CompressConfig, type CompressOptions, runConfig } from "./compress.js";
import { explainFullDisk } from "./disk.js";
import { CSV_FILE, checkOutputs, PAGE_FILE, REPORT_FILE } from "./outputs.js";
import { otherInputs, prepareRun } from "./prepare.js";
import { RunFolder } from "./run-folder.js";
import { blame, expandSweep, type Point, type Sweep } from "./sweep-points.js";

export interface SweepConfig extends CompressConfig {
  sweep?: { grid?: Record<string, readonly unknown[]>; memory_compression_rates?: readonly number[] };
}

/** Plans every point, so that a mistake in the last is not found hours in. Gives the paths that the sweep reads. */
async function checkPoints(points: readonly Point[], options: CompressOptions): Promise<string[]> {
  const { configFile, signal } = options;
  const advance = startTask(options, "Checking the points", points.length, "points");
  for (const { config, label } of points) {
    try {
      // Quietly: each point says the same again when it runs.
      const backend = await openBackend(config.device, { signal });
      await prepareRun(config, configFile, backend, { signal }).finally(() => backend.close());
    } catch (error) {
      if (!(error instanceof InfeasibleError)) blame(label, error);
    }
    advance();
  }
  return points.flatMap(({ config }) => [config.model, config.teacher ?? [], otherInputs(config, configFile)].flat());
}

/** @internal */
export async function runPoint(point: Point, options: CompressOptions, host: RunFolder): Promise<SweepPoint> {
  try {
    return measuredRow(point, await runConfig(point.config, options, host));
  } catch (error) {
    options.signal?.throwIfAborted();
    // One point's settings can make training diverge, which says nothing of the others.
    if (!(error instanceof InfeasibleError || error instanceof RunError)) blame(point.label, error);
    warn(options, `${point.label}: ${error.message}`);
    return { ...emptyRow(point), status: error instanceof RunError ? "failed" : "infeasible", message: error.message };
  }
}

async function runPoints(points: readonly Point[], options: CompressOptions, folder: RunFolder): Promise<SweepReport> {
  const start = performance.now();
  const size = points[0].rate === null ? "weight_bytes" : "actual_memory_mib";
  let rows = points.map(emptyRow);
  for (const name of [CSV_FILE, REPORT_FILE, PAGE_FILE]) await folder.withdraw(name);
  for (const [index, point] of points.entries()) {
    note(options, `Point ${index + 1} of ${points.length}: ${point.label}`);
    rows = rankRows(fillTargets(rows.with(index, await runPoint(point, options, folder))), size);
    await folder.publishText(CSV_FILE, sweepCsv(rows));
  }
  const report: SweepReport = {
    format_version: REPORT_VERSION,
    mtcli_version: VERSION,
    output: folder.path,
    size,
    points: rows,
    seconds: (performance.now() - start) / 1000,
  };
  await folder.publishText(REPORT_FILE, formatJson(report));
  const { sweepPage } = await import("../report/html/sweep.js");
  await folder.publishText(PAGE_FILE, sweepPage(report));
  // A point that stopped early has not yet claimed the saved work that it will need.
  const statuses = rows.map(({ status }) => status);
  if (!statuses.includes("failed") && statuses.some((status) => status !== "infeasible"))
    await folder.dropUnusedStages();
  return report;
}

/**
 * Makes a run for each point of `config.sweep`, in a subfolder of the output, and does once the work that points have
 * in common. Calling it again resumes. A point that is infeasible, fails, or misses the gate gets that as its status,
 * and the sweep goes on. `onPlan` is called for each point.
 */
export async function sweep(config: SweepConfig, options: CompressOptions = {}): Promise<SweepReport> {
  const { configFile: file, overrides } = options;
  return runSweep(await expandSweep({ file, values: config, overrides }), options);
}

/** @internal Makes every check that comes before the work, and writes nothing. */
export async function checkSweep({ output, points }: Sweep, options: CompressOptions): Promise<void> {
  await checkOutputs(output, [CSV_FILE, REPORT_FILE, PAGE_FILE], await checkPoints(points, options));
}

/** @internal */
export async function runSweep(expanded: Sweep, options: CompressOptions): Promise<SweepReport> {
  await checkSweep(expanded, options);
  const folder = await RunFolder.open(expanded.output, options).catch(explainFullDisk);
  try {
    return await runPoints(expanded.points, options, folder).catch(explainFullDisk);
  } finally {
    await folder.close();
  }
}
