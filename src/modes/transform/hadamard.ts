import type { Random } from "../../tensor/random.js";
import { type Floats, floats } from "../../tensor/tensor.js";

function parity(bits: number): number {
  let odd = 0;
  for (let rest = bits; rest > 0; rest &= rest - 1) odd ^= 1;
  return odd;
}

/**
 * An orthogonal matrix that spreads every channel over all: Sylvester's Hadamard matrix for the size's power of two,
 * times Hartley's for the odd factor that is left, with a random sign on each row.
 */
export function spreadingRotation(size: number, random: Random): Floats {
  const even = size & -size;
  const odd = size / even;
  const hartley = Array.from(
    { length: odd },
    (_, k) => (Math.cos((2 * Math.PI * k) / odd) + Math.sin((2 * Math.PI * k) / odd)) / Math.sqrt(size),
  );
  const matrix = floats([size, size]);
  for (let i = 0; i < size; i++) {
    const sign = random.integer(2);
    for (let j = 0; j < size; j++) {
      const value = hartley[(Math.floor(i / even) * Math.floor(j / even)) % odd];
      matrix.data[i * size + j] = sign ^ parity((i % even) & (j % even)) ? -value : value;
    }
  }
  return matrix;
}
