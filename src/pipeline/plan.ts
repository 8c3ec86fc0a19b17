import { join } from "node:path";
import { exportOptions } from "../config/schema.js";
import { EXPORTERS } from "../formats/exporters.js";
import { type Model, sizeOf, weightsOf } from "../model/model.js";
import { weightBytes } from "../model/weight.js";
import type { ModePlan } from "../modes/mode.js";
import { checkOrder } from "../modes/registry.js";
import type { ModelSummary, Plan } from "../report/types.js";
import { planContext, type Setup } from "./plan-context.js";

/** Node, the engine and a tokenizer. */
const PROCESS_BYTES = 230e6;

/** With what the collector and the allocator have not yet given back, which grows with the work until it is collected. */
function processMemory(needed: number): number {
  return Math.round(PROCESS_BYTES + needed + Math.min(220e6, 0.6 * needed));
}

function summarizeModel(path: string, model: Model): ModelSummary {
  return { path, family: model.origin.family, layers: model.blocks.length, ...sizeOf(model) };
}

function changedBytes(before: Model, after: Model): number {
  const kept = new Set(weightsOf(before).values());
  return [...weightsOf(after).values()].reduce((sum, weight) => sum + (kept.has(weight) ? 0 : weightBytes(weight)), 0);
}

/** What two streams put on the disk: in the middle of a block, or while they are saved beside those saved before. */
function streamDiskBytes({ workload: { start, streamBytes, innerBytes }, activationBudget }: Setup): number {
  const spilled = (bytes: number): number => Math.max(0, bytes - activationBudget);
  const saved = (most: number): number => 2 * streamBytes * Math.min(most, start.blocks.length - 1);
  return Math.max(saved(1) + spilled(3 * streamBytes + innerBytes), saved(2) + spilled(2 * streamBytes));
}

/** Takes the model's shapes through every mode and export, so that whatever cannot work is refused before any work. */
export function planRun(setup: Setup, device: string): Plan {
  const { config, workload } = setup;
  const { start, data } = workload;
  checkOrder(
    start.history.map(({ mode }) => mode),
    config.steps.map(({ mode }) => mode.name),
  );
  let [model, saved] = [start, 0];
  const steps = config.steps.map(({ mode, config: settings }, index): ModePlan => {
    const unplanned = { model: { ...model }, summary: "applied as registered" };
    const step: ModePlan = mode.plan?.(model, settings, planContext(setup, index)) ?? unplanned;
    saved += step.savedBytes ?? changedBytes(model, step.model);
    model = { ...step.model, history: [...model.history, { mode: mode.name, config: settings, state: null }] };
    return step;
  });
  const exports = config.export.map((format) => ({ format, ...EXPORTERS[format].plan(model, exportOptions(config)) }));

  const calibrates = steps.some((step) => step.calibrates);
  const files = exports.map(({ format, bytes }) => ({
    format,
    path: join(config.output, format),
    weight_bytes: bytes,
  }));
  const needs = [...steps.map(({ memoryBytes = 0 }) => memoryBytes), ...workload.memory(calibrates, files)];

  const streams = streamDiskBytes(setup);
  const work = steps.map(({ workBytes, calibrates: streamed }) => workBytes ?? (streamed ? streams : 0));
  const exported = files.reduce((sum, { weight_bytes }) => sum + weight_bytes, 0);

  return {
    model: summarizeModel(config.model, start),
    modes: steps.map(({ summary }, index) => ({ mode: config.steps[index].mode.name, summary })),
    result: sizeOf(model),
    data: { ...data, calibration: calibrates ? data.calibration : null },
    exports: files,
    device,
    memory_bytes: processMemory(Math.max(0, ...needs)),
    disk_bytes: Math.round(saved + Math.max(exported, ...work)),
    notes: [
      ...workload.notes,
      ...config.unusedSections.map((name) => `The ${name} section is not used, as modes does not list it.`),
      ...[...steps, ...exports].flatMap(({ notes = [] }) => notes),
    ],
  };
}
