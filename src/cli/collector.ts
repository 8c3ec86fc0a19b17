import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";

const INTERVAL_MS = 100;
const LEAST_GROWTH = 192e6;

/**
 * Every result of the engine is a new buffer, so the collector runs often, on a small heap. Marking that a bit at a
 * time, beside the engine's threads, slows a run by a fifth. Without it, V8 lets dead buffers pile up to gigabytes, so
 * they are collected whenever they may have grown by a quarter.
 */
export function tuneCollector(): void {
  setFlagsFromString("--no-incremental-marking");
  setFlagsFromString("--expose-gc");
  let [collect, least]: [(() => void) | undefined, number] = [undefined, 0];
  setInterval(() => {
    const { external } = process.memoryUsage();
    least = Math.min(least, external);
    if (external - least < Math.max(LEAST_GROWTH, least / 4)) return;
    collect ??= runInNewContext("gc");
    collect?.();
    least = external;
  }, INTERVAL_MS).unref();
}
