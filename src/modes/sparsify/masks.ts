/** Which weights become zero, and what the others do about it. Matrices here are transposed: `[in, out]`. */
import type { Backend } from "../../backends/backend.js";
import { type Cholesky, halves } from "../../linalg/cholesky.js";
import { multiply } from "../../linalg/multiply.js";
import { type Floats, floats, rowRanges, rowsOf } from "../../tensor/tensor.js";

/** `zeros` of every `run` inputs in a row; or with no run, that share of them anywhere. */
export interface Pattern {
  zeros: number;
  run?: number;
}

/** 1 for the `count` least of the scores. */
function least(scores: Float32Array, count: number): Uint8Array {
  const bound = scores.toSorted()[count - 1];
  const marks = Uint8Array.from(scores, (score) => Number(score < bound));
  let left = count - marks.reduce((sum, mark) => sum + mark, 0);
  for (let i = 0; left > 0; i++) if (scores[i] === bound) [marks[i], left] = [1, left - 1];
  return marks;
}

/** For scores `[inputs, out]`: 1 for the `count` least inputs of each output. */
function leastOfEach({ shape: [inputs, outputs], data }: Floats, count: number): Uint8Array {
  const [marks, own] = [new Uint8Array(data.length), new Float32Array(inputs)];
  for (let output = 0; output < outputs; output++) {
    for (let i = 0; i < inputs; i++) own[i] = data[i * outputs + output];
    // For a short run, counting those below is quicker than sorting.
    const sorted = inputs > 16 ? least(own, count) : undefined;
    for (let i = 0; i < inputs; i++) {
      let below = 0;
      for (let j = 0; !sorted && j < inputs; j++) if (own[j] < own[i] || (own[j] === own[i] && j < i)) below++;
      marks[i * outputs + output] = sorted ? sorted[i] : Number(below < count);
    }
  }
  return marks;
}

/** (weight × its input's factor)² */
function scoresOf({ shape, data }: Floats, factor: (input: number) => number): Floats {
  const scores = floats(shape);
  for (let input = 0; input < shape[0]; input++) {
    const own = factor(input);
    for (let i = input * shape[1], end = i + shape[1]; i < end; i++) scores.data[i] = (data[i] * own) ** 2;
  }
  return scores;
}

/** Wanda (arXiv 2306.11695): by size times the input's norm, within each output. In place. */
export function wanda(weights: Floats, inputNorms: Float32Array, { zeros, run }: Pattern): void {
  const [inputs] = weights.shape;
  for (const [start, end] of rowRanges(inputs, run ?? inputs)) {
    const own = rowsOf(weights, [start, end]);
    const marks = leastOfEach(
      scoresOf(own, (input) => inputNorms[start + input]),
      run ? zeros : Math.ceil(zeros * inputs),
    );
    for (let i = 0; i < marks.length; i++) if (marks[i]) own.data[i] = 0;
  }
}

/** From the last input to the first: zeroes the chosen weights, and moves the error onto the inputs before. In place. */
function pruneLeaf(
  values: Floats,
  { size, upper, inverse }: Cholesky & { kind: "leaf" },
  { zeros, run }: Pattern,
): void {
  const [{ data }, outputs] = [values, values.shape[1]];
  const removed = new Float32Array(outputs);
  for (const [start, end] of rowRanges(size, run ?? size).reverse()) {
    const scores = scoresOf(rowsOf(values, [start, end]), (input) => upper.data[(start + input) * (size + 1)]);
    const marks = run ? leastOfEach(scores, zeros) : least(scores.data, Math.ceil(zeros * scores.data.length));
    for (let input = end - 1; input >= start; input--) {
      for (let i = 0; i < outputs; i++) {
        removed[i] = marks[(input - start) * outputs + i] ? data[input * outputs + i] : 0;
        data[input * outputs + i] -= removed[i];
      }
      for (let earlier = 0; earlier < input; earlier++) {
        const share = inverse.data[earlier * size + input] / inverse.data[input * (size + 1)];
        for (let i = 0, first = earlier * outputs; i < outputs; i++) data[first + i] -= share * removed[i];
      }
    }
  }
}

/**
 * SparseGPT (arXiv 2301.00774), in the same form as GPTQ here: with H = RᵀR, `pending` is what the later inputs'
 * errors add to this range's terms of R·error. In place; gives the errors.
 */
export async function sparseGpt(
  backend: Backend,
  weights: Floats,
  factor: Cholesky,
  pattern: Pattern,
  pending = floats(weights.shape),
): Promise<Floats> {
  if (factor.kind === "leaf") {
    const values = await multiply(backend, factor.inverse, pending, { plus: weights });
    pruneLeaf(values, factor, pattern);
    const errors = floats(
      weights.shape,
      weights.data.map((value, i) => value - values.data[i]),
    );
    weights.data.set(values.data);
    return errors;
  }
  const [[top, bottom], [above, below]] = [halves(factor, weights), halves(factor, pending)];
  const later = await sparseGpt(backend, bottom, factor.bottom, pattern, below);
  const earlier = await sparseGpt(
    backend,
    top,
    factor.top,
    pattern,
    await multiply(backend, factor.corner, later, { plus: above }),
  );
  const errors = floats(weights.shape);
  errors.data.set(earlier.data);
  errors.data.set(later.data, earlier.data.length);
  return errors;
}
