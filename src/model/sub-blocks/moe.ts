/** A mixture of experts. The pairs of a token and an expert are sorted by expert, so each multiplies only its own rows. */
import { ONNX_TYPES } from "../../graph/proto.js";
import { OPEN, type SubBlockBuilder } from "./builder.js";
import { activate, ffnInner, ffnReaders } from "./ffn.js";
import type { MoeSpec } from "./specs.js";

/** The router is in no site, and so is never quantized. */
export const ROUTER = "mlp.gate";
/** It steers the choice, and no gradient reaches it: transformers counts it as a buffer. */
export const CHOICE_BIAS = `${ROUTER}.e_score_correction_bias`;
const SHARED_EXPERT = "mlp.shared_experts";

/** Values of the graph. `[tokens, experts]`: each token goes to the experts with the largest. */
export const AFFINITY = "affinity";
/** `[tokens, perToken]`, the best expert first. */
export const CHOSEN_WEIGHTS = "chosen_weights";
/** `[tokens, perToken, hiddenSize]`, before they are weighted. */
export const CHOSEN_OUTPUTS = "chosen_outputs";

export function expertModule(index: number): string {
  return `mlp.experts.${index}`;
}

/** Of a layer or a weight, by any name that holds its name in the block. */
export function isRoutedExpert(name: string): boolean {
  return /\.experts\.\d+\./.test(name);
}

/** Gives each token's experts, `[tokens, perToken]`, and defines CHOSEN_WEIGHTS. */
function route(g: SubBlockBuilder, x: string, { experts, perToken, hiddenSize, bias, routing }: MoeSpec): string {
  g.readers.push(ROUTER);
  const logits = g.linear(ROUTER, x, [experts, hiddenSize], bias);
  const sigmoid = routing.scores === "sigmoid";
  const scores = sigmoid ? g.op("Sigmoid", [logits]) : g.op("Softmax", [logits], { axis: -1 });
  if (sigmoid) g.op("Add", [scores, g.weight(CHOICE_BIAS, [experts])], {}, AFFINITY);
  else g.op("Identity", [logits], {}, AFFINITY);
  const chosen = g.shaped(g.multi("TopK", [AFFINITY, g.int([perToken])], 2)[1], [OPEN, perToken]);
  let weights = g.op("GatherElements", [scores, chosen], { axis: 1 });
  if (routing.normalize)
    weights = g.op("Div", [weights, g.op("Add", [g.op("ReduceSum", [weights, g.int([1])]), g.float(1e-20)])]);
  g.op("Mul", [weights, g.float(routing.scale)], {}, CHOSEN_WEIGHTS);
  return chosen;
}

export function moe(g: SubBlockBuilder, spec: MoeSpec): void {
  const { experts, perToken, hiddenSize, width, bias, activation, sharedWidth } = spec;
  const indices = Array.from({ length: experts }, (_, index) => index);
  const readers = indices.map((index) => ffnReaders(expertModule(index), activation));
  // One site, calibrated on every token: an expert's own would often be fewer than the stream's channels.
  g.sites.push({ input: g.normed(), layers: readers.flat(), residual: false });
  g.readers.push(...readers.flat());

  // An export's stream has a batch axis too.
  const x = g.op("Reshape", [g.normed(), g.int([-1, hiddenSize])]);
  const pairs = g.op("Reshape", [route(g, x, spec), g.int([-1])]);
  const ascending = (keys: string): string => g.multi("TopK", [keys, g.op("Shape", [pairs])], 2, { largest: 0 })[1];
  const order = ascending(pairs);
  const matches = g.op("Equal", [g.op("Unsqueeze", [pairs, g.int([1])]), g.int(indices)]);
  const counts = g.op("ReduceSum", [g.op("Cast", [matches], { to: ONNX_TYPES.int64 }), g.int([0])], { keepdims: 0 });
  const sorted = g.op("Gather", [x, g.op("Div", [order, g.int(perToken)])]);

  const outputs = g.multi("Split", [sorted, counts], experts).map((entry, index) => {
    g.shaped(entry, [OPEN, hiddenSize]);
    const projected = readers[index].map((layer) => g.linear(layer, entry, [width, hiddenSize], bias));
    const [input, layers] = [activate(g, activation, projected), [`${expertModule(index)}.down_proj`]];
    return g.write(
      { input, layers, residual: false, expert: { index, perToken, stream: g.normed(), entry } },
      width,
      bias,
    );
  });
  const byToken = g.op("Gather", [g.op("Concat", outputs, { axis: 0 }), ascending(order)]);
  g.shaped(g.op("Reshape", [byToken, g.int([-1, perToken, hiddenSize])], {}, CHOSEN_OUTPUTS), [
    OPEN,
    perToken,
    hiddenSize,
  ]);
  const weighted = g.op("Mul", [CHOSEN_OUTPUTS, g.op("Reshape", [CHOSEN_WEIGHTS, g.int([-1, perToken, 1])])]);
  const mixed = g.op("ReduceSum", [weighted, g.int([1])], { keepdims: 0 });
  let update = g.op("Reshape", [mixed, g.op("Shape", [g.hidden])]);
  if (sharedWidth) {
    const input = ffnInner(g, SHARED_EXPERT, { ...spec, width: sharedWidth });
    const site = { input, layers: [`${SHARED_EXPERT}.down_proj`], residual: false };
    update = g.op("Add", [update, g.write(site, sharedWidth, bias)]);
  }
  g.finish(update);
}
