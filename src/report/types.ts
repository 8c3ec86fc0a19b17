import type { TextUse } from "../data/corpus.js";
import type { FidelityScores } from "../fidelity/check.js";
import type { Layout } from "../formats/exporter.js";
import type { ModelSize } from "../model/model.js";

/** Of report.json and of the report of `mtcli fidelity`. Keys may be added within a version; none is changed. */
export const REPORT_VERSION = 1;

/** The tokens that were used, and where they came from. With no `file`, the model wrote them. */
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

/** report.json */
export interface RunReport {
  format_version: number;
  mtcli_version: string;
  device: string;
  model: ModelSummary;
  result: ModelSize;
  data: Plan["data"];
  modes: { mode: string; seconds: number; details: unknown }[];
  /** By format. */
  exports: Record<string, ExportReport>;
  /** By format; null when the check was turned off. */
  fidelity: Record<string, FidelityReport> | null;
  gate: Gate | null;
  notes: string[];
  warnings: string[];
  seconds: number;
  memory: { expected_bytes: number; peak_bytes: number };
}

/** Sub-blocks that are alike are listed once, with the layers that have them. */
export interface PartSummary {
  description: string;
  layers: number[];
}

export interface Inspection extends ModelSummary {
  format: "hf" | "onnx" | "config";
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
}
