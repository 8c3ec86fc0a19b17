import { readFileSync } from "node:fs";

/** The part of the WebAssembly API that is used here; Node's typings leave it to the DOM's. */
declare const WebAssembly: {
  Module: new (bytes: Uint8Array) => object;
  Instance: new (module: object) => { exports: Exports };
};

interface Exports {
  memory: { buffer: ArrayBuffer; grow(pages: number): number };
  findRanges(...parameters: number[]): void;
  roundGroups(...parameters: number[]): void;
  scoreScales(...parameters: number[]): void;
  roundColumns(...parameters: number[]): void;
}

const PAGE_BYTES = 1 << 16;

let instance: Exports | undefined;

/** The kernels compiled from `assembly/`. The path holds from both `src/` and `dist/`. */
export function kernels(): Exports {
  instance ??= new WebAssembly.Instance(
    new WebAssembly.Module(readFileSync(new URL("../../dist/kernels/rounding.wasm", import.meta.url))),
  ).exports;
  return instance;
}

/** Arrays of these lengths in the kernels' memory, with any contents. They hold until the next call. */
export function scratchArrays(lengths: readonly number[]): Float32Array[] {
  const { memory } = kernels();
  const bytes = lengths.map((length) => 16 * Math.ceil(length / 4));
  const missing = bytes.reduce((sum, size) => sum + size, 0) - memory.buffer.byteLength;
  if (missing > 0) memory.grow(Math.ceil(missing / PAGE_BYTES));
  let end = 0;
  return lengths.map((length, index) => {
    end += bytes[index];
    return new Float32Array(memory.buffer, end - bytes[index], length);
  });
}
