/** Choosing the scales of GGML blocks. */
import type { Fitting } from "../codecs/codec.js";
import { roundTo } from "../float-formats.js";
import type { BlockScales } from "./blocks.js";
import type { BlockType } from "./types.js";

/** For each group: value = step × level + start. Only types with an m have starts. */
interface Lines {
  steps: Float32Array;
  starts?: Float32Array;
}

/** A change to the step and to the start of one group, which it writes to `out`. */
type Move = (step: number, start: number, group: number, out: Float64Array) => void;

/** Narrowing a range gains at its middle and loses at its ends. The more levels, the less of it pays. */
function rangeShares(levels: number): number[] {
  const [first, step, count] =
    levels > 64 ? [0.96, 0.01, 7] : levels > 16 ? [0.88, 0.015, 12] : levels > 8 ? [0.75, 0.025, 15] : [0.5, 0.04, 15];
  return Array.from({ length: count }, (_, i) => first + i * step);
}

const LARGEST_HALF = 65_504;
export const toHalf = (value: number): number =>
  roundTo("float16", Math.min(LARGEST_HALF, Math.max(-LARGEST_HALF, value)));

/** The lines that just span each group and zero. With no start, the level of the greatest magnitude gets the extreme. */
function spanningLines({ groupSize, levels, m }: BlockType, values: Float32Array): Lines {
  const steps = new Float32Array(values.length / groupSize);
  const starts = m === undefined ? undefined : new Float32Array(steps.length);
  for (let group = 0; group < steps.length; group++) {
    let low = 0;
    let high = 0;
    for (let i = group * groupSize, end = i + groupSize; i < end; i++) {
      if (values[i] < low) low = values[i];
      if (values[i] > high) high = values[i];
    }
    if (starts) starts[group] = low;
    steps[group] = starts ? (high - low) / (levels.length - 1) : (high > -low ? high : low) / levels[0];
  }
  return { steps, starts };
}

/** Gives each group the best of these moves. */
function improve({ steps, starts }: Lines, moves: readonly Move[], { best }: Fitting): Lines {
  const scales = new Float32Array(steps.length * moves.length);
  const offsets = starts && new Float32Array(scales.length);
  const out = new Float64Array(2);
  for (const [choice, move] of moves.entries()) {
    for (let group = 0, at = choice; group < steps.length; group++, at += moves.length) {
      move(steps[group], starts ? starts[group] : 0, group, out);
      scales[at] = out[0];
      if (offsets) offsets[at] = out[1];
    }
  }
  const picks =
    moves.length > 1 ? best({ scales, offsets, zeroPoints: starts && new Uint8Array(steps.length) }) : undefined;
  const picked = (all: Float32Array): Float32Array => (picks ? steps.map((_, group) => all[picks[group]]) : all);
  return { steps: picked(scales), starts: offsets && picked(offsets) };
}

function searchLines(type: BlockType, spanning: Lines, fitting: Fitting): Lines {
  const top = type.levels.length - 1;
  const shares = rangeShares(type.levels.length);
  const scaled =
    (share: number): Move =>
    (step, start, _, out) => {
      out[0] = step * share;
      out[1] = start * share;
    };
  if (!spanning.starts) {
    // With the other sign, the extreme goes to the other end of the levels, and all of them fall elsewhere.
    const mirrored = shares.map((share) => (share * type.levels[0]) / type.levels[top]);
    return improve(spanning, [1, ...shares, ...mirrored].map(scaled), fitting);
  }
  /** Moves the two ends of a range by so many steps. */
  const ends =
    (low: number, high: number): Move =>
    (step, start, _, out) => {
      out[1] = Math.min(0, start + low * step);
      out[0] = step + (start - out[1] + high * step) / top;
    };
  const [coarse, fine] = [
    [0, -0.25, 0.25, 0.5],
    [0, -0.1, 0.1],
  ];
  const around = (shifts: number[]): Move[] => shifts.flatMap((low) => shifts.map((high) => ends(low, -high)));
  // With few levels, the best range is far inside the spanning one.
  const rounds = [...(top < 8 ? [[1, ...shares].map(scaled)] : []), around(coarse), around(fine)];
  return rounds.reduce((lines, moves) => improve(lines, moves, fitting), spanning);
}

/** For each block, the unit in which its groups' numbers are counted: the extreme one becomes `extreme` units. */
function unitsOf(numbers: Float32Array, groups: number, extreme: number): Float32Array {
  return new Float32Array(numbers.length / groups).map((_, block) => {
    let peak = 0;
    for (let i = block * groups; i < (block + 1) * groups; i++)
      if (Math.abs(numbers[i]) > Math.abs(peak)) peak = numbers[i];
    const unit = toHalf(peak / extreme);
    // A subnormal unit is coarse, and one that is too small would cut the extreme off.
    return Math.abs(unit * extreme) < 0.99 * Math.abs(peak)
      ? toHalf(unit + Math.sign(peak / extreme) * 2 ** -24)
      : unit;
  });
}

/** The whole numbers that a type with scales for its groups stores for lines that are multiples of its units. */
export function countInUnits(
  type: BlockType,
  { steps, starts }: Lines,
  d: Float32Array,
  m?: Float32Array,
): BlockScales {
  if (!type.scales) return { d, m };
  const [groups, { zero }] = [type.size / type.groupSize, type.scales];
  const count = (numbers: Float32Array, units: Float32Array, sign: number, from: number): Uint8Array =>
    new Uint8Array(numbers.length).map((_, group) => {
      const unit = units[Math.floor(group / groups)];
      return from + (unit === 0 ? 0 : Math.round((sign * numbers[group]) / unit));
    });
  return { d, m, scales: count(steps, d, 1, zero), offsets: starts && m && count(starts, m, -1, 0) };
}

/** @param values whole blocks */
export function fitBlocks(type: BlockType, values: Float32Array, fitting: Fitting): BlockScales {
  const spanning = spanningLines(type, values);
  const lines = fitting.search ? searchLines(type, spanning, fitting) : spanning;
  if (!type.scales) return { d: lines.steps.map(toHalf), m: lines.starts?.map(toHalf) };

  const [groups, { zero, top }] = [type.size / type.groupSize, type.scales];
  const d = unitsOf(lines.steps, groups, zero > 0 ? -zero : top);
  const m = lines.starts && unitsOf(lines.starts, groups, -top);
  const multiple = (value: number, unit: number, by: number, least: number, most: number): number =>
    value === 0 || unit === 0 ? 0 : unit * Math.min(most, Math.max(least, Math.round(value / unit) + by));
  const stored =
    (stepBy: number, startBy: number): Move =>
    (step, start, group, out) => {
      const block = Math.floor(group / groups);
      out[0] = multiple(step, d[block], stepBy, -zero, top - zero);
      out[1] = m ? multiple(start, -m[block], startBy, 0, top) : 0;
    };
  const near = fitting.search ? [0, -1, 1] : [0];
  const moves = near.flatMap((stepBy) => (m ? near : [0]).map((startBy) => stored(stepBy, startBy)));
  return countInUnits(type, improve(lines, moves, fitting), d, m);
}
