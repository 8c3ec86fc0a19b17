/** llama.cpp's types, and its mixes of them. */

import { partOf } from "../../../model/language-model.js";
import type { Encoding } from "../../../model/weight.js";
import { type GgmlFormat, ggmlFormat } from "../../../tensor/ggml/codec.js";
import { BLOCK_TYPES } from "../../../tensor/ggml/types.js";
import type { FloatDType } from "../../../tensor/tensor.js";
import type { Layer, Scheme } from "./scheme.js";

type Type = GgmlFormat["type"];

/** Where a layer is. */
interface Place {
  block: number;
  blocks: number;
  /** Query heads for each KV head. With many, v_proj is small, and more bits for it cost little. */
  sharing: number;
}

/** The type of most layers, and that of the layers which get more bits, by their names' last part. */
interface Mix {
  base: Type;
  more?: Record<string, (place: Place) => Type | false>;
}

const inFirst = (share: number, { block, blocks }: Place): boolean => block < Math.floor(blocks / share);

/** The first and last eighths of the blocks, and every third between them. */
function isFavoured(place: Place): boolean {
  const { block, blocks } = place;
  return inFirst(8, place) || block >= Math.floor((7 * blocks) / 8) || (block - Math.floor(blocks / 8)) % 3 === 2;
}

const always = (type: Type) => (): Type => type;
const sixBitsIfFavoured = (place: Place): Type | false => isFavoured(place) && "q6_k";
const MEDIUM = { v_proj: sixBitsIfFavoured, down_proj: sixBitsIfFavoured };

const PLAIN: readonly Type[] = [
  "q8_0",
  "q5_1",
  "q5_0",
  "q4_1",
  "q4_0",
  "iq4_nl",
  "iq4_xs",
  "q6_k",
  "q5_k",
  "q4_k",
  "q3_k",
  "q2_k",
];

/** As llama-quantize assigns them. Its name for q2_k_m is Q2_K. */
const MIXES: Record<string, Mix> = {
  ...Object.fromEntries(PLAIN.map((base) => [base, { base }])),
  q5_k_m: { base: "q5_k", more: MEDIUM },
  q5_k_s: { base: "q5_k", more: {} },
  q4_k_m: { base: "q4_k", more: MEDIUM },
  q4_k_s: {
    base: "q4_k",
    more: { v_proj: ({ block }) => block < 4 && "q5_k", down_proj: (place) => inFirst(8, place) && "q5_k" },
  },
  q3_k_l: { base: "q3_k", more: { v_proj: always("q5_k"), o_proj: always("q5_k"), down_proj: always("q5_k") } },
  q3_k_m: {
    base: "q3_k",
    more: {
      v_proj: ({ block }) => (block < 2 ? "q5_k" : "q4_k"),
      o_proj: always("q4_k"),
      down_proj: (place) => (inFirst(16, place) ? "q5_k" : "q4_k"),
    },
  },
  q3_k_s: { base: "q3_k", more: {} },
  q2_k_m: {
    base: "q2_k",
    more: {
      v_proj: ({ sharing }) => (sharing >= 4 ? "q4_k" : "q3_k"),
      o_proj: always("q3_k"),
      down_proj: always("q3_k"),
    },
  },
  q2_k_s: {
    base: "q2_k",
    more: { v_proj: ({ sharing }) => sharing >= 4 && "q4_k", down_proj: (place) => inFirst(8, place) && "q4_k" },
  },
};

/** For rows that are no multiple of 256: a type with blocks of 32 that loses no more. */
const FALLBACKS: Partial<Record<Type, Type>> = {
  q2_k: "q4_0",
  q3_k: "q4_0",
  iq4_xs: "iq4_nl",
  q4_k: "q5_0",
  q5_k: "q5_1",
  q6_k: "q8_0",
};

function wantedType({ base, more }: Mix, { name, role, chosen, block, model }: Layer): Type {
  if (role === "head" && !chosen) return base === "q8_0" ? base : "q6_k";
  if (role !== "linear") return base;
  const attention = partOf(model.blocks[block], "attention")?.spec;
  const place = { block, blocks: model.blocks.length, sharing: attention ? attention.heads / attention.kvHeads : 1 };
  const own = name.slice(name.lastIndexOf(".") + 1);
  // With eight experts, as Mixtral has, the attention is a small part of the model.
  if (more && partOf(model.blocks[block], "moe")?.spec.experts === 8) {
    if (own === "k_proj" || own === "v_proj") return "q8_0";
    if (own === "o_proj") return base === "q2_k" || base === "q3_k" || base === "q4_k" ? "q5_k" : base;
  }
  // Phi-3 has q, k and v in one tensor.
  return more?.[model.origin.family === "phi3" ? own.replace(/^[qk]_/, "v_") : own]?.(place) || base;
}

function encode(mix: Mix, layer: Layer): { encoding: Encoding; note?: string } {
  const [wanted, inputs] = [wantedType(mix, layer), layer.weight.shape[1]];
  const type = [wanted, FALLBACKS[wanted]].find((own) => own && inputs % BLOCK_TYPES[own].size === 0);
  if (type === wanted) return { encoding: ggmlFormat(type, layer.dtype) };
  const dtype = layer.dtype === "float32" ? "float16" : layer.dtype;
  return {
    encoding: type ? ggmlFormat(type, layer.dtype) : { kind: "float", dtype },
    note: `${wanted} needs rows that are a multiple of ${BLOCK_TYPES[wanted].size}, so those of ${inputs} get ${type ?? dtype}`,
  };
}

function mixScheme(mix: Mix): Scheme {
  return {
    encode: (layer) => encode(mix, layer),
    width: { required: 1, preferred: BLOCK_TYPES[mix.base].size },
    quantizesEnds: true,
  };
}

function floatScheme(dtype: FloatDType): Scheme {
  return { encode: () => ({ encoding: { kind: "float", dtype } }), quantizesEnds: true };
}

export const GGML_SCHEMES: Record<string, Scheme> = {
  ...Object.fromEntries(Object.entries(MIXES).map(([name, mix]) => [name, mixScheme(mix)])),
  f16: floatScheme("float16"),
  bf16: floatScheme("bfloat16"),
};
