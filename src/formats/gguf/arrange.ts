/**
 * Chooses the architecture that a model is written as. An architecture fits if the file would be read back as the same
 * sub-blocks, so a feature that GGUF lacks is refused without being listed here.
 */
import { UnsupportedError } from "../../core/errors.js";
import { isObject, type JsonObject } from "../../core/json.js";
import { blockConfig } from "../../model/families/block-configs.js";
import { ConfigReader } from "../../model/families/config-reader.js";
import { familyOf } from "../../model/families/index.js";
import { type LanguageModel, linearRoles } from "../../model/language-model.js";
import type { AttentionSpec, LayerSpec } from "../../model/sub-block.js";
import type { ExportOptions, Layout } from "../exporter.js";
import { architectureOf, largestShape, plainConfig, specsOf } from "../hf/config.js";
import { arrange, layoutNotes } from "../layout.js";
import type { GgufArchitecture, Hyperparameters, Subject } from "./architectures/architecture.js";
import { ARCHITECTURES } from "./architectures/index.js";
import { specsOfKind } from "./architectures/shared.js";
import type { Metadata } from "./container.js";
import { deriveConfig, describeModel, MAX_LAYERS } from "./hyperparameters.js";
import { type Slot, slotsOf, tensorFinder } from "./slots.js";

interface Fit extends Required<Hyperparameters> {
  architecture: GgufArchitecture;
  model: LanguageModel;
  slots: Slot[];
  notes: string[];
}

export interface GgufArrangement extends Fit {
  layout: Layout;
}

/** Numbers go through float32. */
function alike(a: unknown, b: unknown): boolean {
  if (typeof a === "number" && typeof b === "number" && !(Number.isInteger(a) && Number.isInteger(b))) {
    return Math.abs(a - b) <= 1e-4 * Math.abs(a);
  }
  if (typeof a !== "object" || typeof b !== "object" || !a || !b) return a === b;
  return Object.keys({ ...a, ...b }).every((key) => alike((a as JsonObject)[key], (b as JsonObject)[key]));
}

function asRead(keys: Metadata): JsonObject {
  const plain = (value: unknown): unknown => (isObject(value) ? (value.items ?? value.float32) : value);
  return Object.fromEntries(Object.entries(keys).map(([key, value]) => [key, plain(value)]));
}

/** What would be read back otherwise, if anything. */
function firstDifference({ architecture, model, keys, tensors, slots }: Fit): string | undefined {
  const file = {
    keys: new ConfigReader(asRead(keys), "It"),
    tensors,
    has: tensorFinder(slots.map(({ name }) => name)),
  };
  const derived = { ...deriveConfig(architecture, file), vocab_size: model.head.spec.vocabSize };
  const config = new ConfigReader(derived, "It");
  const read = familyOf(config).describe(config);
  const comparable = (spec?: LayerSpec): JsonObject =>
    spec?.kind === "attention" && (spec.window ?? 0) >= read.contextLength
      ? { ...spec, window: undefined }
      : { ...spec };
  for (const [layer, specs] of specsOf(model).entries()) {
    for (let index = 0; index < Math.max(specs.length, read.layers[layer].length); index++) {
      const [own, theirs] = [specs[index], read.layers[layer][index]].map(comparable);
      if (own.kind !== theirs.kind) return `${own.kind ? `the ${own.kind}` : "the gap"} in layer ${layer}`;
      const key = Object.keys({ ...own, ...theirs }).find((name) => !alike(own[name], theirs[name]));
      if (key) return `the ${key} of the ${own.kind} in layer ${layer}`;
    }
  }
  return alike(model.head.spec, read.head) ? undefined : "its head";
}

function hasEvenLayers(model: LanguageModel): boolean {
  const layers = specsOf(model);
  const whole = layers[0].length === 2 && layers[0].every(({ kind }) => kind !== "linear");
  return whole && new Set(layers.map((specs) => JSON.stringify(blockConfig(specs)))).size === 1;
}

/** How the model is written in this architecture, or what stands in the way. */
function tryArchitecture(subject: Subject, architecture: GgufArchitecture): Fit | string {
  if (!architecture.uneven && !hasEvenLayers(subject.model)) return "layers that differ, or that lack a sub-block";
  const obstacle = architecture.obstacle?.(subject);
  if (obstacle) return obstacle;
  const notes: string[] = [];
  const model = architecture.adapt?.(subject, (note) => notes.push(note)) ?? subject.model;
  const attentions = specsOfKind(model, "attention");
  const windows = architecture.windows ? [] : attentions.flatMap(({ window }) => window ?? []);
  const contextLength = Math.min(model.origin.contextLength, ...windows);
  if (contextLength < model.origin.contextLength) {
    notes.push(
      `llama.cpp has no sliding window for ${architecture.name}, so the gguf export gives the window, ` +
        `${contextLength} tokens, as its context length. Up to there it computes the same.`,
    );
  }
  if (architecture.name === "deci")
    notes.push("The gguf export has llama.cpp's deci architecture, whose layers may differ.");
  try {
    const described = describeModel(
      { ...subject, model, attention: attentions.at(0) ?? subject.attention },
      architecture,
      contextLength,
    );
    if (Object.keys(described.tensors).some((name) => !architecture.ropeTensors?.includes(name)))
      return "its rope scaling";
    const fit = { ...described, architecture, model, notes, slots: slotsOf(model, architecture) };
    return firstDifference(fit) ?? fit;
  } catch (error) {
    if (error instanceof UnsupportedError) return `this model (${error.message})`;
    throw error;
  }
}

function anyAttention(model: LanguageModel): AttentionSpec {
  const configured = (): LayerSpec[] => architectureOf(model, plainConfig(model, largestShape(model))).layers.flat();
  const found = specsOfKind(model, "attention").at(0) ?? configured().find((spec) => spec.kind === "attention");
  return found ?? refuse(`a ${model.origin.family} with no attention`);
}

function refuse(cause: string, remedy = "Use export=[hf]."): never {
  throw new UnsupportedError(`The gguf export cannot hold ${cause}. ${remedy}`);
}

export function arrangeForGguf(given: LanguageModel, options: ExportOptions): GgufArrangement {
  const { family } = given.origin;
  const candidates = ARCHITECTURES.filter(({ families }) => families.includes(family));
  if (candidates.length === 0) {
    refuse(`a ${family}; it holds ${[...new Set(ARCHITECTURES.flatMap(({ families }) => families))].join(", ")}`);
  }
  if (given.blocks.length > MAX_LAYERS) refuse(`more than ${MAX_LAYERS} layers`);
  const linear = given.blocks.findIndex((block) => linearRoles(block).includes("ffn"));
  if (linear >= 0) refuse(`the linear replacement of the FFN in layer ${linear}, which llama.cpp does not have`);

  const arranged = arrange(given, options);
  const { model, layout } = arranged;
  const config = new ConfigReader(
    { max_position_embeddings: model.origin.contextLength, ...model.origin.config },
    "The model's config",
  );
  const subject = { model, config, attention: anyAttention(model) };
  const obstacles: string[] = [];
  for (const architecture of candidates) {
    const fit = tryArchitecture(subject, architecture);
    if (typeof fit === "string") obstacles.push(`${architecture.name} cannot have ${fit}`);
    else if (layout === "padded")
      return { ...fit, layout, notes: [...layoutNotes("gguf", given, arranged, ""), ...fit.notes] };
    else return { ...fit, layout: architecture.uneven ? layout : "stock" };
  }
  const cause = `this ${family}: llama.cpp's ${obstacles.join("; its ")}`;
  if (layout !== "block_configs") refuse(cause);
  return refuse(cause, "Set stock_architecture=true to pad its layers to one shape, or use export=[hf].");
}
