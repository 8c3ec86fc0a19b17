// AssemblyScript: matrices of float32 to int8. ../bytes.ts lays out the memory and documents each kernel.
// Matrices are `[rows, width]`, and `width` is a multiple of 16.

/** Added to a small float32, it leaves the nearest integer in the low bits. */
const ROUNDER: f32 = 12582912;

export function sumRowSquares(values: usize, sums: usize, rows: i32, width: i32): void {
  for (let row = 0; row < rows; row++) {
    let even = f32x4.splat(0);
    let odd = even;
    for (let at = values + row * width * 4, end = at + width * 4; at < end; at += 32) {
      even = f32x4.add(even, f32x4.mul(v128.load(at), v128.load(at)));
      odd = f32x4.add(odd, f32x4.mul(v128.load(at, 16), v128.load(at, 16)));
    }
    let sum = f32x4.add(even, odd);
    sum = f32x4.add(sum, v128.shuffle<f32>(sum, sum, 2, 3, 0, 1));
    store<f32>(sums + row * 4, f32x4.extract_lane(sum, 0) + f32x4.extract_lane(sum, 1));
  }
}

/** Raises each column's peak to its largest weighted magnitude. Rows of weight 0 are not read. */
export function raiseColumnPeaks(values: usize, weights: usize, peaks: usize, rows: i32, width: i32): void {
  for (let row = 0; row < rows; row++) {
    if (load<f32>(weights + row * 4) === 0) continue;
    const weight = v128.load32_splat(weights + row * 4);
    const own = values + row * width * 4;
    for (let at = 0; at < width * 4; at += 16) {
      v128.store(peaks + at, f32x4.pmax(v128.load(peaks + at), f32x4.abs(f32x4.mul(v128.load(own + at), weight))));
    }
  }
}

function rounded(values: usize, factors: usize, weight: v128): v128 {
  const rounder = f32x4.splat(ROUNDER);
  return i32x4.sub(f32x4.add(f32x4.mul(f32x4.mul(v128.load(values), weight), v128.load(factors)), rounder), rounder);
}

/** Writes value × its row's weight × its column's factor as int8. Rows of weight 0 give zeros, whatever they hold. */
export function roundToBytes(values: usize, weights: usize, factors: usize, bytes: usize, rows: i32, width: i32): void {
  for (let row = 0; row < rows; row++) {
    if (load<f32>(weights + row * 4) === 0) {
      memory.fill(bytes + row * width, 0, width);
      continue;
    }
    const weight = v128.load32_splat(weights + row * 4);
    for (let column = 0; column < width; column += 16) {
      const from = values + (row * width + column) * 4;
      const by = factors + column * 4;
      const low = i16x8.narrow_i32x4_s(rounded(from, by, weight), rounded(from + 16, by + 16, weight));
      const high = i16x8.narrow_i32x4_s(rounded(from + 32, by + 32, weight), rounded(from + 48, by + 48, weight));
      v128.store(bytes + row * width + column, i8x16.narrow_i16x8_s(low, high));
    }
  }
}

/** Interleaves row i with row i + 8 of a square of 16. Four times over, that transposes it. */
function interleave(from: usize, fromStride: i32, to: usize, toStride: i32, flip: v128): void {
  for (let i = 0; i < 8; i++) {
    const a = v128.xor(v128.load(from + i * fromStride), flip);
    const b = v128.xor(v128.load(from + (i + 8) * fromStride), flip);
    v128.store(to + 2 * i * toStride, i8x16.shuffle(a, b, 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23));
    v128.store(
      to + (2 * i + 1) * toStride,
      i8x16.shuffle(a, b, 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31),
    );
  }
}

/** Writes the transpose, plus 128. `rows` is a multiple of 16 too, and `room` has 512 bytes. */
export function transposeBytes(bytes: usize, target: usize, room: usize, rows: i32, width: i32): void {
  const none = i8x16.splat(0);
  // In bands of one cache line of the target's rows.
  for (let band = 0; band < rows; band += 64) {
    for (let column = 0; column < width; column += 16) {
      for (let row = band; row < band + 64 && row < rows; row += 16) {
        interleave(bytes + row * width + column, width, room, 16, i8x16.splat(-128));
        interleave(room, 16, room + 256, 16, none);
        interleave(room + 256, 16, room, 16, none);
        interleave(room, 16, target + column * rows + row, rows, none);
      }
    }
  }
}
