/**
 * Chooses the architecture that a model is written as. An architecture fits if the file would be read back as the same
 * sub-blocks, so a feature that GGUF lacks is refused without being listed here.
 */
import { UnsupportedError } from "../../core/errors.js";
import { isObject, type JsonObject } from "../../core/json.js";
import { ConfigReader } from "../../model/families/config-reader.js";
import { familyOf } from "../../model/families/index.js";
import { type LanguageModel, linearRoles } from "../../model/language-model.js";
import type { AttentionSpec, LayerSpec } from "../../model/sub-block.js";
import type { ExportOptions, Layout } from "../exporter.js";
import { architectureOf, largestShape, plainConfig } from "../hf/config.js";
import { arrange, layoutNotes } from "../layout.js";
import { ARCHITECTURES, type GgufArchitecture } from "./architectures.js";
import type { Metadata } from "./container.js";
import { deriveConfig, describeModel, type Hyperparameters, MAX_LAYERS } from "./hyperparameters.js";
import { type Slot, slotsOf, tensorFinder } from "./slots.js";
import { withStandIns } from "./stand-ins.js";

export interface GgufArrangement extends Hyperparameters {
  architecture: GgufArchitecture;
  model: LanguageModel;
  slots: Slot[];
  layout: Layout;
  notes: string[];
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

const specsOf = ({ blocks }: LanguageModel): LayerSpec[][] =>
  blocks.map(({ parts }) => parts.map(({ spec }) => spec as LayerSpec));

const attentionsIn = (specs: readonly LayerSpec[]): AttentionSpec[] =>
  specs.filter((spec) => spec.kind === "attention");

/** What would be read back otherwise, if anything. */
function firstDifference({
  architecture,
  model,
  keys,
  tensors,
  slots,
}: Omit<GgufArrangement, "layout" | "notes">): string | undefined {
  const file = { keys: new ConfigReader(asRead(keys), "It"), has: tensorFinder(slots.map(({ name }) => name)) };
  const derived = { ...deriveConfig(architecture, file, tensors), vocab_size: model.head.spec.vocabSize };
  const config = new ConfigReader(derived, "It");
  const read = familyOf(config).describe(config);
  const comparable = (spec?: LayerSpec): JsonObject =>
    spec?.kind === "attention" && (spec.window ?? 0) >= read.contextLength
      ? { ...spec, window: undefined }
      : { ...spec };
  for (const [layer, specs] of specsOf(model).entries()) {
    for (let index = 0; index < Math.max(specs.length, read.layers[layer].length); index++) {
      const [own, theirs] = [specs[index], read.layers[layer][index]].map(comparable);
      if (own.kind !== theirs.kind) return `a layer ${layer} without its ${theirs.kind ?? own.kind}`;
      const key = Object.keys({ ...own, ...theirs }).find((name) => !alike(own[name], theirs[name]));
      if (key) return `the ${key} of the ${own.kind} in layer ${layer}`;
    }
  }
  return alike(model.head.spec, read.head) ? undefined : "its head";
}

/** The arrangement, or what stands in its way. */
function tryArchitecture(given: LanguageModel, architecture: GgufArchitecture): GgufArrangement | string {
  const whole = architectureOf(given, plainConfig(given, { ...largestShape(given), kvHeads: 1 })).layers[0];
  const attentions = attentionsIn(specsOf(given).flat());
  const [attention] = [...attentions, ...attentionsIn(whole)];
  const model = architecture.uneven ? withStandIns(given, attention, whole) : given;
  const { hiddenSize } = model.head.spec;
  if (architecture.squareAttention && attentions.some(({ heads, headDim }) => heads * headDim !== hiddenSize)) {
    return "heads that do not add up to the hidden size";
  }
  const notes: string[] = [];
  const contextLength = Math.min(model.origin.contextLength, ...attentions.flatMap(({ window }) => window ?? []));
  if (contextLength < model.origin.contextLength) {
    notes.push(
      `llama.cpp has no sliding window for ${architecture.name}, so the gguf export gives the window, ` +
        `${contextLength} tokens, as its context length. Up to there it computes the same.`,
    );
  }
  if (architecture.uneven) notes.push("The gguf export has llama.cpp's deci architecture, whose layers may differ.");
  try {
    const described = describeModel(model, architecture, attention, contextLength);
    if (!architecture.ropeFactors && Object.keys(described.tensors).length > 0) return "its rope scaling";
    const arranged = { ...described, architecture, model, slots: slotsOf(model, architecture) };
    return firstDifference(arranged) ?? { ...arranged, notes, layout: architecture.uneven ? "block_configs" : "stock" };
  } catch (error) {
    if (error instanceof UnsupportedError) return `this model (${error.message})`;
    throw error;
  }
}

function refuse(cause: string, remedy = "Use export=[hf] or [onnx]."): never {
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
  const shapes = new Set(specsOf(arranged.model).map((specs) => specs.map(({ kind }) => kind).join()));
  const complete = shapes.size === 1 && arranged.model.blocks[0].parts.length === 2 && !/linear/.test([...shapes][0]);
  let obstacle = "layers that lack a sub-block";
  for (const architecture of candidates.filter(({ uneven }) => uneven || complete)) {
    const tried = tryArchitecture(arranged.model, architecture);
    if (typeof tried === "string") obstacle = tried;
    else if (arranged.layout !== "padded") return tried;
    else return { ...tried, layout: "padded", notes: [...layoutNotes("gguf", given, arranged, ""), ...tried.notes] };
  }
  const cause = `this ${family}: llama.cpp's ${candidates[candidates.length - 1].name} cannot have ${obstacle}`;
  return arranged.layout === "block_configs" && !candidates.some(({ uneven }) => uneven)
    ? refuse(cause, "Set stock_architecture=true to pad its layers to one shape, or use export=[hf] or [onnx].")
    : refuse(cause);
}
