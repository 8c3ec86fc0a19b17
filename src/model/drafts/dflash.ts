/**
 * DFlash. Every layer takes keys and values from the target's fused states, and its queries from a block: the anchor's
 * token and then mask tokens, which all see each other. Each mask's output predicts the token in its own place.
 */
import type { Graph } from "../../graph/graph.js";
import { sliceGraph } from "../../graph/slice.js";
import { OUTPUT } from "../sub-blocks/builder.js";
import { DraftBuilder, EMBEDDED, type Memory } from "./builder.js";
import type { DflashSpec } from "./spec.js";

/** A layer's keys and values of the target's states, as `dflashContext` gives them and `dflashBlock` takes them. */
export const memoryNames = (layer: number): Memory => [`keys/${layer}`, `values/${layer}`];

/** The tokens of the block at an anchor with this token. */
export function blockOf({ guesses, maskId }: DflashSpec, token: number): number[] {
  return [token, ...new Array<number>(guesses).fill(maskId)];
}

function contextOf(g: DraftBuilder, { layers }: DflashSpec): Memory[] {
  const context = g.normRows("hidden_norm", g.fused());
  return Array.from({ length: layers }, (_, layer) => g.byHead(g.memory(layer, context, g.positions())));
}

/** The masks' outputs after the last norm, anchor by anchor. */
function blocks(g: DraftBuilder, { hiddenSize, guesses }: DflashSpec, context: readonly Memory[]): string {
  const count = guesses + 1;
  const positions = g.positionsFrom([...new Array(count).keys()]);
  let hidden = g.rows(EMBEDDED);
  for (const [layer, shared] of context.entries()) {
    const x = g.normRows(`layers.${layer}.input_layernorm`, hidden);
    const own = { memory: g.memory(layer, x, positions), count };
    hidden = g.finishLayer(layer, hidden, g.attend(g.queries(layer, x, positions), count, shared, own));
  }
  const [, masks] = g.multi("Split", [g.reshape(hidden, [-1, count, hiddenSize]), g.int([1, guesses])], 2, { axis: 1 });
  return g.normRows("norm", g.reshape(masks, [-1, hiddenSize]));
}

/** A block at each anchor. Logits by the target's head, anchor by anchor. */
export function dflashAnchored(g: DraftBuilder, spec: DflashSpec): void {
  const { vocabSize, hiddenSize } = spec;
  const logits = g.linear("lm_head", blocks(g, spec, contextOf(g, spec)), [vocabSize, hiddenSize], false);
  g.output(OUTPUT, logits, { dtype: "float32", shape: ["tokens", vocabSize] });
}

/** From states to what a KV cache keeps of them. */
export function dflashContext(spec: DflashSpec): Graph {
  const g = new DraftBuilder(spec);
  const names = contextOf(g, spec).flatMap((memory, layer) =>
    memoryNames(layer).map((name, side) => {
      g.output(name, g.op("Unsqueeze", [memory[side], g.int([0])]));
      return name;
    }),
  );
  return sliceGraph(g.build(), [], names);
}

/** One block against that cache. Gives the input of the target's `lm_head`. */
export function dflashBlock(spec: DflashSpec): Graph {
  const g = new DraftBuilder(spec);
  const cached = (name: string): string => g.op("Squeeze", [g.input(name), g.int([0])]);
  const context = Array.from({ length: spec.layers }, (_, layer): Memory => {
    const [keys, values] = memoryNames(layer);
    return [cached(keys), cached(values)];
  });
  g.output(OUTPUT, blocks(g, spec, context));
  return sliceGraph(g.build(), [], [OUTPUT]);
}
