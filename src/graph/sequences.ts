import type { GraphBuilder } from "./builder.js";

/** `[tokens, width]` to `[sequences, length, ...tail]`. */
export function splitSequences(g: GraphBuilder, x: string, positions: string, tail: readonly number[] = [-1]): string {
  const shape = g.once(`shape ${positions} ${tail}`, () =>
    g.op("Concat", [g.op("Shape", [positions]), g.int(tail)], { axis: 0 }),
  );
  return g.op("Reshape", [x, shape]);
}
