import { readFileSync } from "node:fs";

/** The part of the WebAssembly API that is used here; Node's typings leave it to the DOM's. */
declare const WebAssembly: {
  Module: new (bytes: Uint8Array) => object;
  Memory: new (size: { initial: number }) => { buffer: ArrayBuffer };
  Instance: new (module: object, imports: object) => { exports: Exports };
};

interface Exports {
  widenBfloat16(...parameters: number[]): void;
  hasFullExponent(...parameters: number[]): number;
  findRanges(...parameters: number[]): void;
  roundGroups(...parameters: number[]): void;
  scoreScales(...parameters: number[]): void;
  roundColumns(...parameters: number[]): void;
  sumRowSquares(...parameters: number[]): void;
  raiseColumnPeaks(...parameters: number[]): void;
  roundToBytes(...parameters: number[]): void;
  transposeBytes(...parameters: number[]): void;
}

const PAGE_BYTES = 1 << 16;

const LEAST_BYTES = 1 << 22;

let compiled: object | undefined;
let current: { buffer: ArrayBuffer; exports: Exports } | undefined;

/**
 * A larger memory comes with a new instance. Growing the old one would detach its buffer, and once any buffer has been
 * detached, V8 checks for that in every loop over a typed array, which then takes about 1.6 times as long.
 */
function instanceWith(bytes: number): NonNullable<typeof current> {
  if (current && current.buffer.byteLength >= bytes) return current;
  // The path holds from both `src/` and `dist/`.
  compiled ??= new WebAssembly.Module(readFileSync(new URL("../../dist/kernels/kernels.wasm", import.meta.url)));
  const memory = new WebAssembly.Memory({ initial: Math.ceil(Math.max(LEAST_BYTES, 1.25 * bytes) / PAGE_BYTES) });
  current = { buffer: memory.buffer, exports: new WebAssembly.Instance(compiled, { env: { memory } }).exports };
  return current;
}

/** The kernels compiled from `kernels/assembly/`, over the memory of the last `scratchArrays`. */
export function kernels(): Exports {
  return instanceWith(0).exports;
}

/** Arrays of these lengths in the kernels' memory, with any contents. They hold until the next call. */
export function scratchArrays(lengths: readonly number[]): Float32Array[] {
  const bytes = lengths.map((length) => 16 * Math.ceil(length / 4));
  const { buffer } = instanceWith(bytes.reduce((sum, size) => sum + size, 0));
  let end = 0;
  return lengths.map((length, index) => {
    end += bytes[index];
    return new Float32Array(buffer, end - bytes[index], length);
  });
}
