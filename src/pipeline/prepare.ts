import { join } from "node:path";
import type { Backend } from "../backends/backend.js";
import { composeConfig } from "../config/compose.js";
import { parseRunConfig, type RunConfig, resolvedValues } from "../config/schema.js";
import { InputError } from "../core/errors.js";
import { hashOf } from "../core/hash.js";
import type { Monitor } from "../core/monitor.js";
import { networkFile } from "../formats/locate.js";
import type { Plan } from "../report/types.js";
import { DEFAULT_ACTIVATION_BYTES } from "../runtime/activations.js";
import { defaultMemoryBudget } from "../runtime/open-runner.js";
import { requireRoom } from "./disk.js";
import { DRAFT_FOLDER, draftSettings } from "./language/draft.js";
import { languageWorkload } from "./language/workload.js";
import { networkWorkload } from "./network/workload.js";
import { CONFIG_FILE, checkOutputs, isInside, PAGE_FILE, REPORT_FILE } from "./outputs.js";
import { planRun } from "./plan.js";
import type { Setup } from "./plan-context.js";

/** The paths that a run reads besides its models. */
export function otherInputs({ adapter, data }: RunConfig, configFile: string | undefined): string[] {
  return [adapter, data.calibration, data.evaluation, configFile].filter((path) => typeof path === "string");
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

/** Makes every check that comes before the work, and writes nothing. */
export async function prepareRun(
  config: RunConfig,
  configFile: string | undefined,
  backend: Backend,
  monitor: Monitor,
): Promise<{ setup: Setup; plan: Plan; keepsConfig: boolean }> {
  const keepsConfig = await isOwnConfigFile(config, configFile);
  const names = [...config.export, REPORT_FILE, PAGE_FILE, ...(keepsConfig ? [] : [CONFIG_FILE])];
  if (draftSettings(config)) names.push(DRAFT_FOLDER);
  const others = otherInputs(config, configFile);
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
