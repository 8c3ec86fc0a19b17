import { type Backend, floatsIn, type Values } from "../backends/backend.js";
import { buildGraph } from "../graph/builder.js";
import type { Graph } from "../graph/graph.js";
import { rowEnergies, toBytes, unsignedTranspose } from "../kernels/bytes.js";
import { setSubmatrix, submatrix, takeRows, transpose } from "../tensor/layout.js";
import { type Floats, floats, type RowRange, rowRanges, rowsOf, stackRows, type Tensor } from "../tensor/tensor.js";
import { byteProduct, SIGNED, UNSIGNED } from "./byte-products.js";
import { tilesOf } from "./moments.js";
import { multiply } from "./multiply.js";

/** Rows that share their columns' scales. A column's rounding noise is then at most about 1% of its energy. */
const MOST_ROWS = 2048;

/** A row with this many times the median energy would set the scales, and leave the other rows too few codes. */
const LOUD = 64;

/** Rows of X, of Y if XᵀY is wanted, and a factor for each row of both. */
export interface Rows {
  x: Floats;
  y?: Floats;
  weights?: Float32Array;
}

function loudRows(matrix: Floats, weights: Float32Array): number[] {
  const energies = rowEnergies(matrix).map((energy, row) => energy * weights[row] ** 2);
  const limit = LOUD * energies.toSorted()[energies.length >> 1];
  return [...energies.keys()].filter((row) => !(energies[row] <= limit && Number.isFinite(energies[row])));
}

function weightedRows(matrix: Floats, rows: readonly number[], weights: Float32Array): Floats {
  const { shape, data } = takeRows(matrix, rows);
  return floats(
    shape,
    data.map((value, i) => value * weights[rows[Math.floor(i / shape[1])]]),
  );
}

/**
 * Sums XᵀX and XᵀY as MomentSums does, from rows rounded to int8. The few loud rows, such as the tokens with massive
 * activations, are summed in float32. Widths are multiples of 16.
 */
export class ByteMomentSums {
  /** Each strip of XᵀX has these columns, and the rows down to their diagonal. */
  private readonly strips: RowRange[];
  private readonly graph: Graph;
  private sums: Values = {};
  private loud: Rows[] = [];

  constructor(
    private readonly backend: Backend,
    private readonly size: number,
    crossed: boolean,
  ) {
    this.strips = tilesOf(size);
    this.graph = buildGraph((g) => {
      const sum = (name: string, b: string, bScales: string): void => {
        const product = byteProduct(g, g.input(`left/${name}`, UNSIGNED), g.input(`scales/${name}`), b, bScales);
        g.output(name, g.op("Add", [product, g.input(`before/${name}`)], {}, name));
      };
      const widths = this.strips.map(([start, end]) => end - start);
      const [codes, scales] = [g.input("x", SIGNED), g.input("scales/x")].map((value) =>
        g.multi("Split", [value, g.int(widths)], widths.length, { axis: -1 }),
      );
      for (const strip of widths.keys()) sum(`strip ${strip}`, codes[strip], scales[strip]);
      if (crossed) sum("cross", g.input("y", SIGNED), g.input("scales/y"));
    });
  }

  async add({ x, y, weights = new Float32Array(x.shape[0]).fill(1) }: Rows): Promise<void> {
    for (const range of rowRanges(x.shape[0], MOST_ROWS))
      await this.addFew(rowsOf(x, range), y && rowsOf(y, range), weights.slice(...range));
  }

  private async addFew(x: Floats, y: Floats | undefined, weights: Float32Array): Promise<void> {
    const loud = [...new Set([x, y].flatMap((matrix) => (matrix ? loudRows(matrix, weights) : [])))];
    if (loud.length > 0) this.loud.push({ x: weightedRows(x, loud, weights), y: y && weightedRows(y, loud, weights) });
    for (const row of loud) weights[row] = 0;

    const feeds: Record<string, Tensor> = {};
    for (const [name, matrix] of Object.entries({ x, y })) {
      if (!matrix) continue;
      const { codes, scales } = toBytes(matrix, weights);
      Object.assign(feeds, { [name]: codes, [`scales/${name}`]: floats([scales.length], scales) });
    }
    const left = unsignedTranspose(feeds.x as Tensor<"int8">);
    const scales = floats([this.size, 1], floatsIn(feeds, "scales/x").data);
    for (const [index, name] of [...this.graph.outputs.keys()].entries()) {
      const rows: RowRange = [0, this.strips[index]?.[1] ?? this.size];
      feeds[`left/${name}`] = rowsOf(left, rows);
      feeds[`scales/${name}`] = rowsOf(scales, rows);
      feeds[`before/${name}`] = this.sums[name] ?? floats([1]);
    }
    this.sums = await this.backend.run(this.graph, feeds);
    if (this.loud.reduce((sum, rows) => sum + rows.x.shape[0], 0) >= MOST_ROWS) await this.addLoud();
  }

  private async addLoud(): Promise<void> {
    const pieces = this.loud.splice(0);
    if (pieces.length === 0) return;
    const x = stackRows<"float32">(pieces.map((rows) => rows.x));
    const all: RowRange = [0, x.shape[0]];
    for (const [index, name] of [...this.graph.outputs.keys()].entries()) {
      const strip = this.strips[index];
      const [a, b] = strip
        ? [submatrix(x, all, [0, strip[1]]), submatrix(x, all, strip)]
        : [x, stackRows<"float32">(pieces.map((rows) => rows.y as Floats))];
      const plus = floatsIn(this.sums, name);
      this.sums = { ...this.sums, [name]: await multiply(this.backend, a, b, { transposeA: true, plus }) };
    }
  }

  async finish(): Promise<{ gram: Floats; cross?: Floats }> {
    await this.addLoud();
    const gram = floats([this.size, this.size]);
    for (const [index, [start]] of this.strips.entries()) {
      const strip = floatsIn(this.sums, `strip ${index}`);
      setSubmatrix(gram, strip, 0, start);
      if (start > 0) setSubmatrix(gram, transpose(rowsOf(strip, [0, start])), start, 0);
    }
    return { gram, cross: this.sums.cross && floatsIn(this.sums, "cross") };
  }
}
