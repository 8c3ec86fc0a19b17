import { join } from "node:path";
import { exportOptions } from "../config/schema.js";
import { EXPORTERS } from "../formats/exporters.js";
import { type Model, sizeOf } from "../model/model.js";
import type { ModePlan } from "../modes/mode.js";
import { checkOrder } from "../modes/registry.js";
import type { ModelSummary, Plan } from "../report/types.js";
import { planContext, type Setup } from "./plan-context.js";

/** Node, the engine and a tokenizer, with what the collector and the allocator have not yet given back. */
const PROCESS_BYTES = 450e6;

function summarizeModel(path: string, model: Model): ModelSummary {
  return { path, family: model.origin.family, layers: model.blocks.length, ...sizeOf(model) };
}

/** Takes the model's shapes through every mode and export, so that whatever cannot work is refused before any work. */
export function planRun(setup: Setup, device: string): Plan {
  const { config, workload } = setup;
  const { start, data } = workload;
  checkOrder(
    start.history.map(({ mode }) => mode),
    config.steps.map(({ mode }) => mode.name),
  );
  let model = start;
  const steps = config.steps.map(({ mode, config: settings }, index): ModePlan => {
    const unplanned = { model: { ...model }, summary: "applied as registered" };
    const step = mode.plan?.(model, settings, planContext(setup, index)) ?? unplanned;
    model = step.model;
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

  return {
    model: summarizeModel(config.model, start),
    modes: steps.map(({ summary }, index) => ({ mode: config.steps[index].mode.name, summary })),
    result: sizeOf(model),
    data: { ...data, calibration: calibrates ? data.calibration : null },
    exports: files,
    device,
    memory_bytes: Math.round(PROCESS_BYTES + Math.max(0, ...needs)),
    notes: [
      ...workload.notes,
      ...config.unusedSections.map((name) => `The ${name} section is not used, as modes does not list it.`),
      ...[...steps, ...exports].flatMap(({ notes = [] }) => notes),
    ],
  };
}
