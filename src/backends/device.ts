import { messageOf, UnsupportedError } from "../core/errors.js";
import { type Monitor, warn } from "../core/monitor.js";
import type { Backend } from "./backend.js";
import type { OrtModule } from "./onnxruntime.js";

export const DEVICES = ["auto", "cpu", "wasm", "cuda", "webgpu", "coreml", "dml", "tfjs"] as const;
export type Device = (typeof DEVICES)[number];

/** In a variable, so that the package also builds where this optional dependency was not installed. */
const NATIVE_ENGINE: string = "onnxruntime-node";

/** `auto` and `cpu` take the native engine, and fall back to WASM with a warning. */
export async function openBackend(device: Device = "auto", monitor: Monitor = {}): Promise<Backend> {
  if (device !== "auto" && device !== "cpu" && device !== "wasm") {
    throw new UnsupportedError(`This version of mtcli cannot run on device=${device}. Use auto, cpu or wasm.`);
  }
  const { OnnxRuntimeBackend } = await import("./onnxruntime.js");
  if (device !== "wasm") {
    try {
      const native: { default: OrtModule } = await import(NATIVE_ENGINE);
      return new OnnxRuntimeBackend(native.default, "cpu");
    } catch (error) {
      warn(
        monitor,
        `Running on WASM, several times slower, as the native engine did not load (${messageOf(error).split("\n")[0]}). ` +
          "To get it, install mtcli again with ONNXRUNTIME_NODE_INSTALL=skip set.",
      );
    }
  }
  return new OnnxRuntimeBackend(await import("onnxruntime-web"), "wasm");
}
