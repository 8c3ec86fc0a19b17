import type { Backend } from "../../backends/backend.js";
import type { DataConfig } from "../../config/schema.js";
import { UnsupportedError } from "../../core/errors.js";
import type { Monitor } from "../../core/monitor.js";
import type { FidelityScores } from "../../fidelity/check.js";
import { compareNetworks, type NetworkRunner } from "../../fidelity/network.js";
import type { TextReport } from "../../report/types.js";
import { openNetwork } from "./open.js";
import { fileRunner, originalRunner } from "./runners.js";

/** Compares two .onnx files, each as the engine loads it. */
export async function checkNetworkFiles(
  [base, candidate]: readonly string[],
  data: DataConfig,
  seed: number,
  backend: Backend,
  monitor: Monitor,
): Promise<{ scores: FidelityScores; data: TextReport }> {
  const { network, outputs, evaluation, reports } = await openNetwork(base, data, seed, true, backend);
  if (network.obstacle) throw new UnsupportedError(`${base} cannot be checked, as ${network.obstacle}.`);
  const runners: NetworkRunner[] = [];
  try {
    runners.push(await originalRunner(backend, network), await fileRunner(backend, candidate));
    return {
      scores: await compareNetworks({ ...monitor, backend }, network, runners, evaluation, outputs, seed),
      data: reports.evaluation,
    };
  } finally {
    for (const runner of runners) await runner.close();
  }
}
