import { type Backend, floatsIn, type Values } from "../backends/backend.js";
import { buildGraph } from "../graph/builder.js";
import type { Graph } from "../graph/graph.js";
import { setSubmatrix, transpose } from "../tensor/layout.js";
import { type Floats, floats, type RowRange, rowRanges } from "../tensor/tensor.js";

/** XᵀX is summed in tiles, of which only those on and above the diagonal are computed. Smaller tiles run slower. */
const SMALLEST_TILE = 192;
const MOST_TILES = 6;

/** Sums XᵀX over batches of rows. */
export class GramSum {
  private readonly ranges: RowRange[];
  private readonly pairs: [number, number][];
  private readonly graph: Graph;
  private sums: Values;

  constructor(
    private readonly backend: Backend,
    private readonly size: number,
  ) {
    const count = Math.max(1, Math.min(MOST_TILES, Math.floor(size / SMALLEST_TILE)));
    this.ranges = rowRanges(size, Math.ceil(size / count));
    this.pairs = this.ranges.flatMap((_, j) => Array.from({ length: j + 1 }, (_, i): [number, number] => [i, j]));
    const widths = this.ranges.map(([start, end]) => end - start);
    this.graph = buildGraph((g) => {
      const columns = g.multi("Split", [g.input("x"), g.int(widths)], widths.length, { axis: 1 });
      for (const [k, [i, j]] of this.pairs.entries()) {
        const name = `after.${k}`;
        g.output(name, g.op("Gemm", [columns[i], columns[j], g.input(`before.${k}`)], { transA: 1 }, name));
      }
    });
    this.sums = Object.fromEntries(this.pairs.map(([i, j], k) => [`after.${k}`, floats([widths[i], widths[j]])]));
  }

  /** @param x `[rows, size]` */
  async add(x: Floats): Promise<void> {
    const before = Object.fromEntries(this.pairs.map((_, k) => [`before.${k}`, this.sums[`after.${k}`]]));
    this.sums = await this.backend.run(this.graph, { x, ...before });
  }

  /** `[size, size]` */
  total(): Floats {
    const result = floats([this.size, this.size]);
    for (const [k, [i, j]] of this.pairs.entries()) {
      const tile = floatsIn(this.sums, `after.${k}`);
      setSubmatrix(result, tile, this.ranges[i][0], this.ranges[j][0]);
      if (i !== j) setSubmatrix(result, transpose(tile), this.ranges[j][0], this.ranges[i][0]);
    }
    return result;
  }
}
