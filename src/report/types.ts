import type { TextUse } from "../data/corpus.js";
import type { Acceptance } from "../fidelity/acceptance.js";
import type { FidelityScores } from "../fidelity/check.js";
import type { LayerError } from "../fidelity/layer-errors.js";
import type { Band } from "../fidelity/summary.js";
import type { Layout } from "../formats/exporter.js";
import type { ModelSize } from "../model/model.js";

/** Of report.json and of the report of `mtcli fidelity`. Keys may be added within a version; none is changed. */
export const REPORT_VERSION = 1;

/**
 * The tokens that were used, and where they came from. With no `file`, the model wrote them. An imported model has
 * 0 tokens, and with no `file` was given noise.
 */
export type TextReport = Pick<TextUse, "samples" | "tokens"> & Partial<TextUse>;

export interface ModelSummary extends ModelSize {
  path: string;
  family: string;
  layers: number;
}

/** What a run is about to do. */
export interface Plan {
  model: ModelSummary;
  modes: { mode: string; summary: string }[];
  /** The expected size after the modes. */
  result: ModelSize;
  data: { calibration: TextReport | null; evaluation: TextReport | null };
  exports: { format: string; path: string; weight_bytes: number }[];
  device: string;
  /** The expected peak of the whole process. */
  memory_bytes: number;
  /** And of the output folder. */
  disk_bytes: number;
  notes: string[];
}

export interface FidelityReport extends FidelityScores {
  format_version: number;
  config: {
    base: string;
    candidate: string;
    data: TextReport;
    max_new_tokens: number;
    seed: number;
  };
  /** In process no prompt is ever skipped. */
  skipped_count: number;
  skipped_examples: string[];
}

/** The `max_kl` gate. `kl` is the highest overall mean among the models that were checked. */
export interface Gate {
  max_kl: number;
  kl: number;
  passed: boolean;
}

export interface ExportReport {
  path: string;
  /** All of its files. */
  bytes: number;
  weight_bytes: number;
  layout: Layout;
  notes: string[];
}

/** A sub-block that is absent has sizes of 0 and no format. */
export interface LayerShape {
  heads: number;
  kv_heads: number;
  ffn_width: number;
  /** Absent for a plain FFN. `ffn_width` is then each expert's. */
  experts?: number;
  /** The kinds of its sub-blocks, in order. */
  parts: string[];
  /** How its linear layers are stored, by the kind of sub-block. */
  formats: Record<string, string>;
  weight_bytes: number;
}

/** `layer` counts in the original. `after` is null for a layer that was dropped. */
export interface LayerChange {
  layer: number;
  before: LayerShape;
  after: LayerShape | null;
}

/** A convolution or a linear layer of an imported model. */
export interface NetworkLayer {
  name: string;
  op: string;
  inputs: number;
  outputs: number;
  kernel: readonly number[];
  format: string;
  /** Multiply-accumulates for one example. */
  macs: number;
}

export interface NetworkChanges {
  macs: Record<"before" | "after", number>;
  layers: Record<"before" | "after", NetworkLayer>[];
}

/** A stretch of text, with what each model expected in the place of each token. */
export interface TextExcerpt {
  /** The text just before. */
  lead: string;
  tokens: { text: string; kl: number; original: string; compressed: string; mismatch: boolean }[];
}

/** What is measured beside the fidelity check. */
export interface Diagnosis {
  /** Greedy decoding of one sequence, as mtcli runs each model. `exports` is by format. For an imported model, examples. */
  tokens_per_second: { original: number; exports: Record<string, number> };
  /** Empty when the layers cannot be matched with the original's. */
  layer_errors: LayerError[];
  /** Where the first export differs most from the original. */
  excerpts: TextExcerpt[];
}

/** A draft for speculative decoding, measured by greedy decoding of prompts that its training did not see. */
export interface DraftReport extends Acceptance {
  method: "eagle3" | "dflash";
  path: string;
  /** The folder or file of each layout. */
  layouts: Record<string, string>;
  parameters: number;
  taps: readonly number[];
  draft_vocab_size: number;
  prompts: TextReport;
  max_new_tokens: number;
  tokens_per_second_without: number;
  speedup: number;
  /** N-gram lookup on the same prompts, with as many guesses. */
  ngram: Acceptance;
  gate: { min_acceptance: number; passed: boolean } | null;
}

/** report.json */
export interface RunReport {
  format_version: number;
  mtcli_version: string;
  device: string;
  model: ModelSummary;
  /** The original, when that is not `model`. */
  teacher: Omit<ModelSummary, "family"> | null;
  result: ModelSize;
  layers: LayerChange[];
  /** For an imported model, in the place of `layers`. */
  network?: NetworkChanges;
  data: Plan["data"];
  modes: { mode: string; seconds: number; details: unknown }[];
  /** By format. */
  exports: Record<string, ExportReport>;
  /** By format; null when the check was turned off. */
  fidelity: Record<string, FidelityReport> | null;
  gate: Gate | null;
  /** Null when the check was turned off. */
  diagnosis: Diagnosis | null;
  /** In a run with `speculative`. */
  draft?: DraftReport;
  notes: string[];
  warnings: string[];
  seconds: number;
  memory: { expected_bytes: number; peak_bytes: number };
  disk?: { expected_bytes: number };
}

/** A row of sweep.csv. A figure is null where it was not measured. Sizes and scores are of the first export. */
export interface SweepPoint {
  /** Its run's folder, from the sweep's. */
  folder: string;
  /** The values of the grid's keys. */
  settings: Record<string, unknown>;
  status: "pending" | "done" | "gate_failed" | "infeasible" | "failed";
  /** Why it is infeasible, or failed. */
  message: string | null;
  /** Whether no other point is as small and as close, and better in one of the two. */
  pareto: boolean;
  compression_rate: number | null;
  target_memory_mib: number | null;
  actual_memory_mib: number | null;
  teacher_memory_mib: number | null;
  num_params: number | null;
  lm_loss: number | null;
  token_accuracy_top_1: number | null;
  token_accuracy_top_5: number | null;
  token_accuracy_top_10: number | null;
  kl: number | null;
  weight_bytes: number | null;
  band: Band | null;
  /** Its decoding speed over the original's. */
  speedup: number | null;
  /** Of an imported model. */
  macs?: number;
  accuracy?: number | null;
}

/** A sweep's report.json. */
export interface SweepReport {
  format_version: number;
  mtcli_version: string;
  output: string;
  /** What the Pareto front takes for size: memory in a sweep over memory, and else the weights. */
  size: "actual_memory_mib" | "weight_bytes";
  points: SweepPoint[];
  seconds: number;
}

/** Sub-blocks that are alike are listed once, with the layers that have them. */
export interface PartSummary {
  description: string;
  layers: number[];
}

export interface Inspection extends ModelSummary {
  format: "hf" | "onnx" | "gguf" | "config";
  hidden_size: number;
  vocab_size: number;
  context_length: number;
  tied_embeddings: boolean;
  attention: PartSummary[];
  ffn: PartSummary[];
  /** Parameters by how they are stored. */
  encodings: Record<string, number>;
  /** In 16 bits. */
  kv_cache_bytes_per_token: number;
  history: { mode: string; config: unknown }[];
  /** Why mtcli could not load this model, though it can describe it. */
  unsupported: string | null;
  /** Of an imported model. */
  network?: { inputs: string[]; outputs: string[]; macs: number; layers: NetworkLayer[] };
}
