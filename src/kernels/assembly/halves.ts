// AssemblyScript: loops over 16-bit floats, for tensor/float-formats.ts. Arrays are padded to whole vectors.

export function widenBfloat16(halves: usize, floats: usize, count: i32): void {
  for (let at = 0; at < count * 2; at += 8) {
    v128.store(floats + 2 * at, i32x4.shl(v128.load16x4_u(halves + at), 16));
  }
}

/** Whether any value has all the bits of `exponent` set. */
export function hasFullExponent(halves: usize, count: i32, exponent: i32): bool {
  const mask = i16x8.splat(<i16>exponent);
  let found = i16x8.splat(0);
  for (let at = 0; at < count * 2; at += 16) {
    found = v128.or(found, i16x8.eq(v128.and(v128.load(halves + at), mask), mask));
  }
  return v128.any_true(found);
}
