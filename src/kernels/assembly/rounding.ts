// AssemblyScript, compiled to WASM SIMD by `npm run build`. Every `usize` is an address, of float32 values unless it says otherwise.
// ../rounding.ts lays out the memory and documents each kernel.

function nearestCodes(steps: v128, top: v128): v128 {
  return f32x4.nearest(f32x4.pmin(top, f32x4.pmax(f32x4.splat(0), steps)));
}

/** The codes, as integers, from a table of bytes with an entry for the upper half of each float32. */
function lookUpCodes(steps: v128, nearest: usize): v128 {
  let codes = v128.load8_lane(nearest + i16x8.extract_lane_u(steps, 1), i32x4.splat(0), 0);
  codes = v128.load8_lane(nearest + i16x8.extract_lane_u(steps, 3), codes, 4);
  codes = v128.load8_lane(nearest + i16x8.extract_lane_u(steps, 5), codes, 8);
  return v128.load8_lane(nearest + i16x8.extract_lane_u(steps, 7), codes, 12);
}

function storeCodes(bytes: usize, codes: v128): void {
  const halves = i16x8.narrow_i32x4_u(codes, codes);
  v128.store32_lane(bytes, i8x16.narrow_i16x8_u(halves, halves), 0);
}

function lookUpLevels(steps: v128, nearest: usize, levels: usize): v128 {
  let found = v128.load32_zero(levels + 4 * <usize>load<u8>(nearest + i16x8.extract_lane_u(steps, 1)));
  found = v128.load32_lane(levels + 4 * <usize>load<u8>(nearest + i16x8.extract_lane_u(steps, 3)), found, 1);
  found = v128.load32_lane(levels + 4 * <usize>load<u8>(nearest + i16x8.extract_lane_u(steps, 5)), found, 2);
  return v128.load32_lane(levels + 4 * <usize>load<u8>(nearest + i16x8.extract_lane_u(steps, 7)), found, 3);
}

/** Writes the least and the greatest of 0 and each group's values. `size` is a multiple of 4. */
export function findRanges(values: usize, lows: usize, highs: usize, count: i32, size: i32): void {
  for (let group = 0; group < count; group++) {
    let low = f32x4.splat(0);
    let high = low;
    for (let at = group * size * 4; at < (group + 1) * size * 4; at += 16) {
      low = f32x4.pmin(low, v128.load(values + at));
      high = f32x4.pmax(high, v128.load(values + at));
    }
    low = f32x4.pmin(low, v128.shuffle<f32>(low, low, 2, 3, 0, 1));
    high = f32x4.pmax(high, v128.shuffle<f32>(high, high, 2, 3, 0, 1));
    v128.store32_lane(lows + group * 4, f32x4.pmin(low, v128.shuffle<f32>(low, low, 1, 0, 3, 2)), 0);
    v128.store32_lane(highs + group * 4, f32x4.pmax(high, v128.shuffle<f32>(high, high, 1, 0, 3, 2)), 0);
  }
}

/** Writes each value's nearest code, as a byte. Halves go up, as in llama.cpp. `size` is a multiple of 4. */
export function roundGroups(
  nearest: usize,
  _levels: usize,
  values: usize,
  scales: usize,
  zeros: usize,
  codes: usize,
  count: i32,
  size: i32,
  topCode: f32,
  uneven: bool,
): void {
  const top = f32x4.splat(topCode);
  const none = f32x4.splat(0);
  for (let group = 0; group < count; group++) {
    const scale = v128.load32_splat(scales + group * 4);
    const zero = v128.load32_splat(zeros + group * 4);
    for (let at = group * size * 4; at < (group + 1) * size * 4; at += 16) {
      const steps = f32x4.add(v128.andnot(f32x4.div(v128.load(values + at), scale), f32x4.eq(scale, none)), zero);
      const raised = f32x4.pmin(top, f32x4.pmax(none, f32x4.add(steps, f32x4.splat(0.5))));
      storeCodes(codes + (at >> 2), uneven ? lookUpCodes(steps, nearest) : i32x4.trunc_sat_f32x4_s(raised));
    }
  }
}

/** Writes, for each of `count` groups and each of its `choices` grids, the weighted squared error. */
export function scoreScales(
  nearest: usize,
  levels: usize,
  values: usize,
  importance: usize,
  scales: usize,
  offsets: usize,
  zeroPoints: usize,
  errors: usize,
  count: i32,
  size: i32,
  groupsPerRow: i32,
  choices: i32,
  topCode: f32,
  uneven: bool,
): void {
  const top = f32x4.splat(topCode);
  for (let group = 0; group < count; group++) {
    const own = values + group * size * 4;
    const costs = importance + (group % groupsPerRow) * size * 4;
    const zeroPoint = load<f32>(zeroPoints + group * 4);
    for (let choice = group * choices; choice < (group + 1) * choices; choice++) {
      const scale = load<f32>(scales + choice * 4);
      // Errors are counted in steps. With a scale of 0 there are none, and every value misses by all of itself.
      const step: f32 = scale === 0 ? 1 : scale;
      const inverse = f32x4.splat(1 / step);
      const zero = f32x4.splat((scale === 0 ? 0 : zeroPoint) - load<f32>(offsets + choice * 4) / step);
      const reach = scale === 0 ? f32x4.splat(0) : top;
      let sum = f32x4.splat(0);
      if (uneven && scale !== 0) {
        for (let at = 0; at < size * 4; at += 16) {
          const steps = f32x4.add(f32x4.mul(v128.load(own + at), inverse), zero);
          const miss = f32x4.sub(steps, lookUpLevels(steps, nearest, levels));
          sum = f32x4.add(sum, f32x4.mul(f32x4.mul(miss, miss), v128.load(costs + at)));
        }
      } else {
        for (let at = 0; at < size * 4; at += 16) {
          const steps = f32x4.add(f32x4.mul(v128.load(own + at), inverse), zero);
          const miss = f32x4.sub(steps, nearestCodes(steps, reach));
          sum = f32x4.add(sum, f32x4.mul(f32x4.mul(miss, miss), v128.load(costs + at)));
        }
      }
      const low = f32x4.extract_lane(sum, 0) + f32x4.extract_lane(sum, 1);
      store<f32>(errors + choice * 4, (low + f32x4.extract_lane(sum, 2) + f32x4.extract_lane(sum, 3)) * step * step);
    }
  }
}

/** Matrices are `[size, width]`, with `width` a multiple of 16. `changes` is room for `[size, 16]`, `moved` for `[size]`. */
export function roundColumns(
  nearest: usize,
  levels: usize,
  weights: usize,
  scales: usize,
  zeroPoints: usize,
  pulls: usize,
  errors: usize,
  codes: usize,
  coupling: usize,
  changes: usize,
  moved: usize,
  size: i32,
  width: i32,
  topCode: f32,
  uneven: bool,
): void {
  const top = f32x4.splat(topCode);
  const none = f32x4.splat(0);
  for (let first = 0; first < width; first += 16) {
    // The columns in which any of these outputs has changed. In a sweep, many have not.
    let count = 0;
    for (let j = size - 1; j >= 0; j--) {
      const row = (j * width + first) * 4;
      let a = v128.load(pulls + row);
      let b = v128.load(pulls + row, 16);
      let c = v128.load(pulls + row, 32);
      let d = v128.load(pulls + row, 48);
      const couplings = coupling + j * size * 4;
      for (let k = 0; k < count; k++) {
        const factor = v128.load32_splat(couplings + load<u32>(moved + k * 4));
        const change = changes + k * 64;
        a = f32x4.add(a, f32x4.mul(factor, v128.load(change)));
        b = f32x4.add(b, f32x4.mul(factor, v128.load(change, 16)));
        c = f32x4.add(c, f32x4.mul(factor, v128.load(change, 32)));
        d = f32x4.add(d, f32x4.mul(factor, v128.load(change, 48)));
      }
      v128.store(pulls + row, a);
      v128.store(pulls + row, b, 16);
      v128.store(pulls + row, c, 32);
      v128.store(pulls + row, d, 48);

      const reach = f32x4.splat(1 / load<f32>(coupling + (j * size + j) * 4));
      let changed = none;
      for (let lane = 0; lane < 64; lane += 16) {
        const at = row + lane;
        const weight = v128.load(weights + at);
        const before = v128.load(errors + at);
        const scale = v128.load(scales + at);
        const zero = v128.load(zeroPoints + at);
        const target = f32x4.add(f32x4.sub(weight, before), f32x4.mul(v128.load(pulls + at), reach));
        const steps = f32x4.add(v128.andnot(f32x4.div(target, scale), f32x4.eq(scale, none)), zero);
        const level = uneven ? lookUpLevels(steps, nearest, levels) : nearestCodes(steps, top);
        const code = uneven ? lookUpCodes(steps, nearest) : i32x4.trunc_sat_f32x4_s(level);
        const error = f32x4.sub(weight, f32x4.mul(scale, f32x4.sub(level, zero)));
        v128.store(errors + at, error);
        v128.store(changes + count * 64 + lane, f32x4.sub(error, before));
        changed = v128.or(changed, f32x4.ne(error, before));
        storeCodes(codes + (at >> 2), code);
      }
      store<u32>(moved + count * 4, j * 4);
      count += <i32>v128.any_true(changed);
    }
  }
}
