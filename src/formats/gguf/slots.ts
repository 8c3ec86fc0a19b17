/** Which of a model's weights each tensor of a GGUF file holds. Writing and reading both go by this. */
import { UnsupportedError } from "../../core/errors.js";
import { EMBEDDING_WEIGHT, isTied, type LanguageModel } from "../../model/language-model.js";
import type { SubBlock, SubBlockSpec } from "../../model/sub-block.js";
import type { Weight } from "../../model/weight.js";
import type { Shape } from "../../tensor/tensor.js";
import type { GgufArchitecture } from "./architectures/architecture.js";

export const EMBEDDING_TENSOR = "token_embd.weight";
export const HEAD_TENSOR = "output.weight";

export interface Slot {
  readonly name: string;
  readonly shape: Shape;
  /** By their names in a checkpoint. Their rows follow one another. */
  readonly weights: readonly (readonly [string, Weight])[];
  /** The size of a head, if the two halves of each are interleaved in the file. */
  readonly interleave?: number;
  /** Whether llama.cpp takes it in float32 only, as it does all but the embedding and the linear layers. */
  readonly plain: boolean;
  /** Where the file holds a function of each value. */
  readonly stored?: Readonly<Record<"to" | "from", (value: number) => number>>;
}

const MODULES: Readonly<Record<string, string>> = {
  input_layernorm: "attn_norm",
  "self_attn.q_proj": "attn_q",
  "self_attn.k_proj": "attn_k",
  "self_attn.v_proj": "attn_v",
  "self_attn.o_proj": "attn_output",
  "self_attn.linear_attn": "attn_output",
  "self_attn.q_norm": "attn_q_norm",
  "self_attn.k_norm": "attn_k_norm",
  post_attention_layernorm: "ffn_norm",
  "mlp.gate_proj": "ffn_gate",
  "mlp.up_proj": "ffn_up",
  "mlp.down_proj": "ffn_down",
  "mlp.gate": "ffn_gate_inp",
  "mlp.experts.gate_proj": "ffn_gate_exps",
  "mlp.experts.up_proj": "ffn_up_exps",
  "mlp.experts.down_proj": "ffn_down_exps",
  "mlp.shared_experts.up_proj": "ffn_up_shexp",
  "mlp.shared_experts.down_proj": "ffn_down_shexp",
  "mixer.in_proj": "ssm_in",
  "mixer.conv1d": "ssm_conv1d",
  "mixer.norm": "ssm_norm",
  "mixer.out_proj": "ssm_out",
  "model.norm": "output_norm",
  lm_head: "output",
};

/** Those that are no module's weight or bias. */
const PARAMETERS: Readonly<Record<string, string>> = {
  "self_attn.sinks": "attn_sinks.weight",
  "mlp.gate.e_score_correction_bias": "exp_probs_b.bias",
  "mixer.dt_bias": "ssm_dt.bias",
  "mixer.A_log": "ssm_a",
  "mixer.D": "ssm_d",
};

const EXPERT_INDEX = /(?<=^mlp\.experts)\.\d+/;

export function tensorName(weight: string, architecture: Pick<GgufArchitecture, "name" | "modules">): string {
  const [, module, ending] = /^(.*)(\.\w+)$/.exec(weight.replace(EXPERT_INDEX, "")) ?? [];
  const renamed = architecture.modules?.[module] ?? MODULES[module];
  const name = PARAMETERS[weight] ?? (renamed && renamed + ending);
  if (name) return name;
  throw new UnsupportedError(`llama.cpp's ${architecture.name} has no place for ${weight}.`);
}

function shapeInFile(name: string, spec: SubBlockSpec, weights: readonly Weight[]): Shape {
  const [{ shape }] = weights;
  if (name.includes("_exps.")) return [weights.length, ...shape];
  if (name === "ssm_a" || name === "ssm_d") return [...shape, 1];
  if (name === "ssm_conv1d.weight") return [shape[0], shape[2]];
  if (name === "ssm_norm.weight" && spec.kind === "mamba") return [spec.groups, shape[0] / spec.groups];
  return shape.with(
    0,
    weights.reduce((rows, weight) => rows + weight.shape[0], 0),
  );
}

function storedForm(name: string, { normOffset }: SubBlockSpec): Slot["stored"] {
  if (name === "ssm_a") return { to: (value) => -Math.exp(value), from: (value) => Math.log(-value) };
  if (!normOffset || !name.endsWith("norm.weight")) return undefined;
  return { to: (value) => value + normOffset, from: (value) => value - normOffset };
}

/** With the names that they have within a layer. */
function slotsOfPart({ spec, sites, weights }: SubBlock, prefix: string, architecture: GgufArchitecture): Slot[] {
  const members = new Map<string, string[]>();
  for (const own of Object.keys(weights)) {
    const name = tensorName(own, architecture);
    members.set(name, [...(members.get(name) ?? []), own]);
  }
  const matrices = new Set(sites.flatMap(({ layers }) => layers.map((layer) => `${layer}.weight`)));
  return [...members].map(([name, names]) => ({
    name,
    shape: shapeInFile(
      name,
      spec,
      names.map((own) => weights[own]),
    ),
    weights: names.map((own) => [prefix + own, weights[own]]),
    interleave:
      architecture.interleaved && spec.kind === "attention" && /^attn_[qk]\./.test(name) ? spec.headDim : undefined,
    plain: !matrices.has(names[0]),
    stored: storedForm(name, spec),
  }));
}

export function slotsOf(model: LanguageModel, architecture: GgufArchitecture): Slot[] {
  const { embedding, blocks, head } = model;
  const layers = blocks.flatMap(({ prefix, parts }, layer) =>
    parts
      .flatMap((part) => slotsOfPart(part, prefix, architecture))
      .map((slot) => ({ ...slot, name: `blk.${layer}.${slot.name}` })),
  );
  return [
    { name: EMBEDDING_TENSOR, shape: embedding.shape, weights: [[EMBEDDING_WEIGHT, embedding]], plain: false },
    ...layers,
    ...slotsOfPart(head, "", architecture).filter(({ name }) => name !== HEAD_TENSOR || !isTied(model)),
  ];
}

/** Whether any layer has a tensor, for a file with these. */
export function tensorFinder(names: Iterable<string>): (tensor: string) => boolean {
  const kinds = new Set([...names].map((name) => name.replace(/^blk\.\d+\./, "")));
  return (tensor) => kinds.has(tensor);
}

/** Reorders the rows of whole heads. Blocks never span rows, so this is exact in every type. */
export function moveHeadRows(
  bytes: Uint8Array,
  rowBytes: number,
  headDim: number,
  to: "interleaved" | "halves",
): Uint8Array {
  const moved = new Uint8Array(bytes.length);
  const half = headDim / 2;
  for (let row = 0; row < bytes.length / rowBytes; row++) {
    const own = row % headDim;
    const interleaved = row - own + 2 * (own % half) + Math.floor(own / half);
    const [source, target] = to === "interleaved" ? [row, interleaved] : [interleaved, row];
    moved.set(bytes.subarray(source * rowBytes, (source + 1) * rowBytes), target * rowBytes);
  }
  return moved;
}
