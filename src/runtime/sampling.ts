/** Arithmetic on the logits of one position. */
import { InputError } from "../core/errors.js";
import type { Random } from "../tensor/random.js";

/** The filters apply in this order, after the temperature, as in transformers. */
export interface Sampling {
  /** 0 is greedy. Default 0, or 1 if a filter is given. */
  temperature?: number;
  /** Keeps the k likeliest tokens. */
  topK?: number;
  /** Keeps the fewest tokens whose probabilities reach this sum. */
  topP?: number;
  /** Keeps the tokens with at least this share of the highest probability. */
  minP?: number;
}

/** @internal */
export function checkSampling({ temperature = 0, topK = 1, topP = 1, minP = 0 }: Sampling): void {
  const refuse = (name: string, value: number, range: string): never => {
    throw new InputError(`${name} is ${value}. Give ${range}.`);
  };
  if (!(temperature >= 0)) refuse("temperature", temperature, "0 or more");
  if (!(Number.isInteger(topK) && topK >= 1)) refuse("topK", topK, "a whole number, 1 or more");
  if (!(topP >= 0 && topP <= 1)) refuse("topP", topP, "a number from 0 to 1");
  if (!(minP >= 0 && minP <= 1)) refuse("minP", minP, "a number from 0 to 1");
}

/** @internal The `count` highest entries' indices, highest first. Of equal ones, the first wins. */
export function topIndices(values: ArrayLike<number>, count: number): number[] {
  const top: number[] = [];
  if (count === 0) return top;
  for (let index = 0; index < values.length; index++) {
    if (top.length === count && !(values[index] > values[top[count - 1]])) continue;
    let place = Math.min(top.length, count - 1);
    for (; place > 0 && values[index] > values[top[place - 1]]; place--) top[place] = top[place - 1];
    top[place] = index;
  }
  return top;
}

/** @internal NaN if any value is. */
export function highest(logits: Float32Array): number {
  let most = Number.NEGATIVE_INFINITY;
  for (let i = 0; i < logits.length; i++) most = Math.max(most, logits[i]);
  return most;
}

/** @internal What to take from a logit to have its log-probability. */
export function logSumExp(logits: Float32Array): number {
  const most = highest(logits);
  let sum = 0;
  for (let i = 0; i < logits.length; i++) sum += Math.exp(logits[i] - most);
  return most + Math.log(sum);
}

/** @internal In nats. */
export function entropyOf(logits: Float32Array): number {
  const total = logSumExp(logits);
  let entropy = 0;
  for (const logit of logits) if (Number.isFinite(logit)) entropy -= Math.exp(logit - total) * (logit - total);
  return entropy;
}

/** @internal The probability with which each token is drawn. Tokens that tie at a filter's edge are all kept. */
export function distributionOf(logits: Float32Array, sampling: Sampling): Float64Array {
  const { topK, topP = 1, minP = 0 } = sampling;
  const filtered = [topK, sampling.topP, sampling.minP].some((value) => value !== undefined);
  const temperature = sampling.temperature ?? (filtered ? 1 : 0);
  const weights = new Float64Array(logits.length);
  if (temperature === 0) {
    weights[topIndices(logits, 1)[0]] = 1;
    return weights;
  }
  const most = highest(logits);
  for (let i = 0; i < logits.length; i++) {
    if (logits[i] > Number.NEGATIVE_INFINITY) weights[i] = Math.exp((logits[i] - most) / temperature);
  }
  const least = Math.max(minP, topK !== undefined || topP < 1 ? lightestKept(weights, topK, topP) : 0);
  let sum = 0;
  for (let i = 0; i < weights.length; i++) {
    if (weights[i] < least) weights[i] = 0;
    sum += weights[i];
  }
  for (let i = 0; i < weights.length; i++) weights[i] /= sum;
  return weights;
}

function lightestKept(weights: Float64Array, topK: number | undefined, topP: number): number {
  const falling = weights.toSorted().reverse().subarray(0, topK);
  let rest = topP * falling.reduce((sum, weight) => sum + weight, 0);
  for (const weight of falling) {
    rest -= weight;
    if (rest <= 0) return weight;
  }
  return falling[falling.length - 1];
}

/** @internal */
export function draw(probabilities: Float32Array | Float64Array, random: Random): number {
  let rest = random.uniform();
  let chosen = 0;
  // Rounding can leave a little over at the end, which then goes to the last possible token.
  for (let token = 0; token < probabilities.length && rest >= 0; token++) {
    if (probabilities[token] > 0) chosen = token;
    rest -= probabilities[token];
  }
  return chosen;
}
