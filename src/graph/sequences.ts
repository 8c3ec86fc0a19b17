import type { GraphBuilder } from "./builder.js";

/** `[tokens, width]` to `[sequences, length, ...tail]`. */
export function splitSequences(g: GraphBuilder, x: string, positions: string, tail: readonly number[] = [-1]): string {
  const shape = g.once(`shape ${positions} ${tail}`, () =>
    g.op("Concat", [g.op("Shape", [positions]), g.int(tail)], { axis: 0 }),
  );
  return g.op("Reshape", [x, shape]);
}

/** Values of heads in groups, as `[sequences, groups, heads of a group or 1, length, width]`. */
export class GroupedLayout {
  constructor(
    protected readonly g: GraphBuilder,
    private readonly positions: string,
    private readonly groups: number,
    private readonly headDim: number,
  ) {}

  /** From `[tokens, heads × width]`. */
  byGroup(x: string, width = this.headDim): string {
    const split = splitSequences(this.g, x, this.positions, [this.groups, -1, width]);
    return this.g.op("Transpose", [split], { perm: [0, 2, 3, 1, 4] });
  }

  /** And back. */
  byToken(x: string): string {
    return this.g.op("Flatten", [this.g.op("Transpose", [x], { perm: [0, 3, 1, 2, 4] })], { axis: 2 });
  }

  transposed(x: string): string {
    return this.g.op("Transpose", [x], { perm: [0, 1, 2, 4, 3] });
  }
}
