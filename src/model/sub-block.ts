/** Sub-blocks as modes see them. `sub-blocks/` has the specs, and the graph of each kind. */
import type { Shape } from "../tensor/tensor.js";
import type { Part } from "./part.js";
import { withRoundings } from "./roundings.js";
import { attention } from "./sub-blocks/attention.js";
import { OUTPUT, type Ports, type Site, SubBlockBuilder } from "./sub-blocks/builder.js";
import { ffn } from "./sub-blocks/ffn.js";
import { mamba } from "./sub-blocks/mamba.js";
import { moe, ROUTER } from "./sub-blocks/moe.js";
import type { HeadSpec, LinearSpec, SubBlockSpec } from "./sub-blocks/specs.js";
import type { Weight } from "./weight.js";

export { HIDDEN, type Norm, OUTPUT, POSITIONS, type Ports, type Site } from "./sub-blocks/builder.js";
export * from "./sub-blocks/specs.js";

/** The modules' names are those of NVIDIA's DeciLM. */
export const LINEAR_MODULES = {
  attention: { layer: "self_attn.linear_attn" },
  ffn: { layer: "mlp.linear_mlp" },
} as const;

/** An attention, an FFN or the like, in a language model. */
export interface SubBlock<Spec extends SubBlockSpec = SubBlockSpec> extends Part {
  readonly spec: Spec;
  /** In the order in which they run. */
  readonly sites: readonly Site[];
  readonly ports: Ports;
}

/** The site of the last layer. Of experts, it is only the last one's. */
export function closingSite({ sites }: SubBlock): Site {
  return sites[sites.length - 1];
}

/** The weight of `part` that a changed sub-block's weight is stored like. A new matrix goes by the closing layer, or the router. */
export function counterpart(part: SubBlock, name: string): Weight {
  return (
    part.weights[name] ?? part.weights[`${part.spec.kind === "moe" ? ROUTER : closingSite(part).layers[0]}.weight`]
  );
}

function linear(g: SubBlockBuilder, { role, hiddenSize }: LinearSpec): void {
  const { layer } = LINEAR_MODULES[role];
  g.readers.push(layer);
  g.close(layer, g.normed(), hiddenSize, false);
}

function head(g: SubBlockBuilder, { vocabSize }: HeadSpec): void {
  const [logits] = g.project({ lm_head: vocabSize }, false);
  g.output(OUTPUT, logits, { dtype: "float32", shape: ["tokens", vocabSize] });
}

type Structure = Pick<SubBlock, "graph" | "sites" | "ports"> & { shapes: ReadonlyMap<string, Shape> };

function structureOf(spec: SubBlockSpec): Structure {
  const g = new SubBlockBuilder(spec);
  if (spec.kind === "attention") attention(g, spec);
  else if (spec.kind === "ffn") ffn(g, spec);
  else if (spec.kind === "moe") moe(g, spec);
  else if (spec.kind === "mamba") mamba(g, spec);
  else if (spec.kind === "linear") linear(g, spec);
  else head(g, spec);
  return { graph: g.build(), sites: g.sites, ports: g.ports(), shapes: g.shapes };
}

let lastExperts: { key: string; structure: Structure } | undefined;

/** A mixture of experts has thousands of nodes, and is mostly like the one before it. */
function sharedStructureOf(spec: SubBlockSpec): Structure {
  if (spec.kind !== "moe") return structureOf(spec);
  const key = JSON.stringify(spec);
  if (lastExperts?.key !== key) lastExperts = { key, structure: structureOf(spec) };
  return lastExperts.structure;
}

/** Builds the sub-block that `spec` describes, asking `weightFor` for each of its weights. */
export function makeSubBlock<Spec extends SubBlockSpec>(
  spec: Spec,
  weightFor: (name: string, shape: Shape) => Weight,
): SubBlock<Spec> {
  const { shapes, ...structure } = sharedStructureOf(spec);
  const weights = Object.fromEntries([...shapes].map(([name, shape]) => [name, weightFor(name, shape)]));
  return withRoundings({ spec, ...structure, weights }, weightFor);
}
