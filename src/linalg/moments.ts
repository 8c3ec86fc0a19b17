import { type Backend, floatsIn, type Values } from "../backends/backend.js";
import { buildGraph, type GraphBuilder } from "../graph/builder.js";
import type { Graph } from "../graph/graph.js";
import { setSubmatrix, transpose } from "../tensor/layout.js";
import { type Floats, floats, type RowRange, rowRanges } from "../tensor/tensor.js";

/** XᵀX is summed in tiles, of which only those on and above the diagonal are computed. Smaller tiles run slower. */
const SMALLEST_TILE = 192;
const MOST_TILES = 6;

export function tilesOf(size: number): RowRange[] {
  const count = Math.max(1, Math.min(MOST_TILES, Math.floor(size / SMALLEST_TILE)));
  return rowRanges(size, Math.ceil(size / count));
}

/** Builds X (`[rows, size]`), and Y if XᵀY is wanted, from inputs that it declares. */
export type Operands = (g: GraphBuilder) => { x: string; y?: string };

/** Sums XᵀX and XᵀY over batches of rows, in one call to the backend for each batch. */
export class MomentSums {
  private readonly ranges: RowRange[];
  private readonly pairs: [number, number][];
  private readonly graph: Graph;
  private sums: Values = {};

  constructor(
    private readonly backend: Backend,
    private readonly size: number,
    operands: Operands,
  ) {
    this.ranges = tilesOf(size);
    this.pairs = this.ranges.flatMap((_, j) => Array.from({ length: j + 1 }, (_, i): [number, number] => [i, j]));
    this.graph = buildGraph((g) => {
      const { x, y } = operands(g);
      const sum = (name: string, a: string, b: string): void =>
        g.output(name, g.op("Gemm", [a, b, g.input(`before/${name}`)], { transA: 1 }, name));
      const widths = this.ranges.map(([start, end]) => end - start);
      const columns = g.multi("Split", [x, g.int(widths)], widths.length, { axis: 1 });
      for (const [i, j] of this.pairs) sum(`tile ${i} ${j}`, columns[i], columns[j]);
      if (y) sum("cross", x, y);
    });
  }

  async add(feeds: Values): Promise<void> {
    const before = [...this.graph.outputs.keys()].map((name) => [`before/${name}`, this.sums[name] ?? floats([1])]);
    this.sums = await this.backend.run(this.graph, { ...feeds, ...Object.fromEntries(before) });
  }

  /** XᵀX */
  gram(): Floats {
    const result = floats([this.size, this.size]);
    for (const [i, j] of this.pairs) {
      const tile = floatsIn(this.sums, `tile ${i} ${j}`);
      setSubmatrix(result, tile, this.ranges[i][0], this.ranges[j][0]);
      if (i !== j) setSubmatrix(result, transpose(tile), this.ranges[j][0], this.ranges[i][0]);
    }
    return result;
  }

  /** XᵀY, if there is a Y. */
  cross(): Floats | undefined {
    return this.sums.cross && floatsIn(this.sums, "cross");
  }
}
