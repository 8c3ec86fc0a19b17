/**
 * A run or a sweep over many processes. In a round, one process does what leads up to some independent pieces, and then
 * several do a share of them each. An ordinary run comes last: it finds the pieces saved, and does any that are not.
 */
import { openBackend } from "../backends/device.js";
import { type RunConfig, resolvedValues } from "../config/schema.js";
import { hashOf } from "../core/hash.js";
import { note } from "../core/monitor.js";
import { fingerprint } from "../model/fingerprint.js";
import { isOwn, type Share, ShareDone } from "../runtime/share.js";
import { InfeasibleError } from "../search/constraints.js";
import { applyModes } from "./apply-modes.js";
import type { CompressOptions } from "./compress.js";
import { explainFullDisk } from "./disk.js";
import { prepareRun } from "./prepare.js";
import { runOf } from "./run.js";
import { RunFolder } from "./run-folder.js";
import { checkSweep, runPoint } from "./sweep.js";
import type { Sweep } from "./sweep-points.js";

export type Work = RunConfig | Sweep;

export interface Round {
  /** The mode's name, or "points". */
  name: string;
  /** The place in `modes` of the mode whose blocks are shared. Without it, the sweep's points are. */
  step?: number;
}

export const isSweep = (work: Work): work is Sweep => "points" in work;

export const configsOf = (work: Work): RunConfig[] =>
  isSweep(work) ? work.points.map(({ config }) => config) : [work];

/** A hash of the settings behind the blocks that the mode at `step` lets processes share, if it does. */
function sharedKey(config: RunConfig, step: number): string | undefined {
  const settings = config.steps[step]?.mode.sharedWork?.(config.steps[step].config);
  if (settings === undefined) return undefined;
  const before = resolvedValues({ ...config, output: "", fidelity: null, steps: config.steps.slice(0, step) });
  return hashOf([before, config.steps[step].mode.name, settings]);
}

/** In a sweep, a mode has a round only if every point has the same blocks there. Otherwise they go with their points. */
export function roundsOf(work: Work): Round[] {
  const configs = configsOf(work);
  const modes = configs[0].steps.flatMap(({ mode }, step) => {
    const keys = new Set(configs.map((config) => sharedKey(config, step)));
    return keys.size === 1 && !keys.has(undefined) ? { name: mode.name, step } : [];
  });
  return configs.length > 1 ? [...modes, { name: "points" }] : modes;
}

/** Makes every check that comes before the work, and writes nothing. The nodes' device may be missing here. */
export async function checkWork(work: Work, options: CompressOptions): Promise<void> {
  const onCpu = (config: RunConfig): RunConfig => ({ ...config, device: "cpu" });
  if (isSweep(work)) {
    const points = work.points.map((point) => ({ ...point, config: onCpu(point.config) }));
    return checkSweep({ ...work, points }, options);
  }
  const backend = await openBackend("cpu", options);
  await prepareRun(work, options.configFile, backend, options).finally(() => backend.close());
}

async function shareBlocks(
  config: RunConfig,
  shared: { step: number; share: Share },
  options: CompressOptions,
  open: () => Promise<RunFolder>,
): Promise<void> {
  const backend = await openBackend(config.device, options);
  let folder: RunFolder | undefined;
  try {
    const { setup, plan } = await prepareRun(config, undefined, backend, options);
    if (shared.share.index === undefined) options.onPlan?.(plan);
    for (const model of [setup.workload.start, setup.workload.original]) await fingerprint(model, options);
    folder = await open();
    await applyModes(runOf(setup, backend, folder, options), undefined, shared);
  } catch (error) {
    if (!(error instanceof ShareDone)) throw error;
  } finally {
    await folder?.close();
    await backend.close();
  }
}

async function sharePoints({ points }: Sweep, share: Share, options: CompressOptions, host: RunFolder): Promise<void> {
  try {
    for (const [index, point] of points.entries()) {
      if (!isOwn(share, index)) continue;
      note(options, `Point ${index + 1} of ${points.length}: ${point.label}`);
      await runPoint(point, options, host);
    }
  } finally {
    await host.close();
  }
}

/** One process's part in a round. */
export async function runShare(work: Work, { step }: Round, share: Share, options: CompressOptions): Promise<void> {
  const { index } = share;
  const open = (): Promise<RunFolder> =>
    index === undefined ? RunFolder.open(work.output, options) : RunFolder.openShare(work.output, index, options);
  if (isSweep(work) && index === undefined) await checkSweep(work, options);
  if (step === undefined)
    return open()
      .then((host) => sharePoints(work as Sweep, share, options, host))
      .catch(explainFullDisk);
  for (const config of configsOf(work)) {
    try {
      return await shareBlocks(config, { step, share }, options, open).catch(explainFullDisk);
    } catch (error) {
      // Any point leads to the same blocks, provided that its budget can be met.
      if (!(isSweep(work) && error instanceof InfeasibleError)) throw error;
    }
  }
}
