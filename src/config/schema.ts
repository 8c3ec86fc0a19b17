import { z } from "zod";
import { DEVICES } from "../backends/device.js";
import { ConfigError } from "../core/errors.js";
import type { JsonObject } from "../core/json.js";
import { expandHome } from "../core/paths.js";
import { byteSize } from "../core/quantity-schemas.js";
import type { ExportOptions } from "../formats/exporter.js";
import { EXPORTERS, type ExportFormat } from "../formats/exporters.js";
import { networkFile } from "../formats/locate.js";
import type { Mode } from "../modes/mode.js";
import { modeNamed, registeredModes } from "../modes/registry.js";
import { respell } from "./spellings.js";
import { validate } from "./validate.js";

const ESCAPED = "it has a control character. In double quotes \\t and \\n are escapes, so use single quotes or /";

/** A folder named 2024 arrives as a number. */
const path = z
  .preprocess(
    (value) => (typeof value === "number" ? String(value) : value),
    z
      .string()
      .min(1)
      .regex(/^\P{Cc}*$/u, ESCAPED),
  )
  .transform(expandHome);

/** `export=hf` means `export=[hf]`. */
const listOf = <Item extends z.ZodType>(item: Item) =>
  z.preprocess(
    (value) => (typeof value === "string" ? respell([z.array(item)], value.split(",")) : value),
    z.array(item),
  );

/** `data.mean=0.5` means `data.mean=[0.5]`. */
const numbers = (item: z.ZodNumber) =>
  z.preprocess((value) => (typeof value === "object" ? value : [respell([item], value)]), z.array(item).min(1));

const exampleKeys = {
  mean: numbers(z.number()).optional(),
  std: numbers(z.number().positive()).optional(),
  image_size: numbers(
    z
      .int()
      .positive()
      .max(1 << 14),
  ).optional(),
  resize: z.enum(["crop", "stretch"]).optional(),
  channel_order: z.enum(["rgb", "bgr"]).optional(),
  outputs: z.enum(["auto", "classes", "values"]).optional(),
};

/** The keys of `data` that only an imported model has. */
export const EXAMPLE_KEYS = Object.keys(exampleKeys) as (keyof typeof exampleKeys)[];

/** For an imported model, these follow from its size and its data. */
export const TEXT_DEFAULTS = { samples: 128, evaluation_samples: 16 };

export const dataSchema = z.strictObject({
  calibration: path.nullish(),
  evaluation: path.nullish(),
  samples: z.int().positive().optional(),
  evaluation_samples: z.int().positive().optional(),
  seq_len: z.int().min(2).optional(),
  ...exampleKeys,
});

export const fidelitySchema = z.strictObject({
  max_kl: z.number().min(0).nullish(),
  max_new_tokens: z.int().min(0).default(64),
});

export const sweepSchema = z.strictObject({
  grid: z.record(z.string(), z.unknown()).nullish(),
  memory_compression_rates: z
    .array(z.number().positive().max(1, "give a share of the original's memory, such as 0.5"))
    .min(1)
    .nullish(),
});

const runSchema = z.strictObject({
  model: path,
  adapter: path.nullish(),
  teacher: path.nullish(),
  output: path,
  device: z.enum(DEVICES).default("auto"),
  seed: z.int().default(0),
  memory_budget: byteSize.optional(),
  data: dataSchema.prefault({}),
  modes: listOf(z.string()).optional(),
  export: listOf(z.enum(Object.keys(EXPORTERS) as ExportFormat[])).default(["hf"]),
  stock_architecture: z.boolean().default(false),
  onnx_products: z.enum(["auto", "int8", "float"]).optional(),
  fidelity: z.preprocess((value) => (value === false ? null : value), fidelitySchema.nullable()).prefault({}),
});

export type DataConfig = z.infer<typeof dataSchema>;
export type FidelityConfig = z.infer<typeof fidelitySchema>;

export interface Step {
  mode: Mode;
  config: unknown;
}

/** A run's settings, checked and with defaults filled in. */
export interface RunConfig extends Omit<z.infer<typeof runSchema>, "modes"> {
  steps: Step[];
  /** Sections of modes that `modes` does not list. */
  unusedSections: string[];
}

const NO_SETTINGS = z.strictObject({});

function modeSections(): Record<string, z.ZodType> {
  return Object.fromEntries(registeredModes().map(({ name, schema }) => [name, (schema ?? NO_SETTINGS).nullish()]));
}

/** With a section for each mode that is registered now. */
export function configSchema(): z.ZodObject {
  return runSchema.extend(modeSections());
}

/** The launcher takes its own keys out before it parses a run. Any of these shows a config that was meant for it. */
const LAUNCH_KEYS = ["pipeline", "executor", "slurm_config", "workers"];

export function parseRunConfig(values: JsonObject): RunConfig {
  const sections = modeSections();
  const launching = LAUNCH_KEYS.find((key) => key in values && !(key in sections));
  if (launching) throw new ConfigError(`${launching} is a key of mtcli launch. Use that command, or remove the key.`);
  const all: JsonObject = validate(configSchema(), values);
  const { modes, ...run } = Object.fromEntries(Object.entries(all).filter(([key]) => !(key in sections))) as z.infer<
    typeof runSchema
  >;

  const given = Object.keys(sections).filter((name) => values[name] !== undefined && values[name] !== null);
  if (!modes && given.length !== 1) {
    const example = given.length > 0 ? given : ["quantize"];
    throw new ConfigError(`Say which modes to apply, in order, as in 'modes=[${example}]'. 'modes=[]' only converts.`);
  }
  if (run.export.length === 0) throw new ConfigError("export is empty, so nothing would be saved. Use 'export=[hf]'.");
  const imported = networkFile(run.model) !== undefined;
  if (imported && run.adapter)
    throw new ConfigError(`${run.model} is no language model, so it takes no adapter. Leave it out.`);
  const names = modes ?? given;
  const steps = names.map(modeNamed).map((mode) => ({
    mode,
    config: all[mode.name] ?? validate(mode.schema ?? NO_SETTINGS, {}, mode.name),
  }));
  return {
    ...run,
    data: imported ? run.data : { ...TEXT_DEFAULTS, ...run.data },
    export: imported && values.export === undefined ? ["onnx"] : [...new Set(run.export)],
    steps,
    unusedSections: given.filter((name) => !names.includes(name)),
  };
}

export function exportOptions(config: RunConfig): ExportOptions {
  return { stockArchitecture: config.stock_architecture, onnxProducts: config.onnx_products };
}

/** The config as a file would give it. */
export function resolvedValues({ steps, unusedSections: _, export: formats, fidelity, ...run }: RunConfig): JsonObject {
  const sections = Object.fromEntries(steps.map(({ mode, config }) => [mode.name, config]));
  const values = { ...run, modes: steps.map(({ mode }) => mode.name), ...sections, export: formats, fidelity };
  return JSON.parse(JSON.stringify(values));
}
