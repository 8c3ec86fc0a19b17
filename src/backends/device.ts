import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { messageOf, UnsupportedError } from "../core/errors.js";
import { type Monitor, warn } from "../core/monitor.js";
import type { Backend } from "./backend.js";
import type { OrtModule, Provider } from "./onnxruntime.js";

export const DEVICES = ["auto", "cpu", "wasm", "cuda", "webgpu", "coreml", "dml", "tfjs"] as const;
export type Device = (typeof DEVICES)[number];

/** In a variable, so that the package also builds where this optional dependency was not installed. */
const NATIVE_ENGINE: string = "onnxruntime-node";
const GET_NATIVE = "To get it, install mtcli again with ONNXRUNTIME_NODE_INSTALL=skip set.";

const REMEDIES = {
  cuda:
    "It needs Linux on x64, CUDA 12 with cuDNN 9, and the engine's CUDA files, which " +
    "node node_modules/onnxruntime-node/script/install.js downloads.",
  webgpu: "It needs a GPU with a Vulkan, Metal or Direct3D 12 driver.",
  coreml: "It needs macOS.",
  dml: "It needs Windows, and a GPU with a Direct3D 12 driver.",
} as const;

const firstLine = (error: unknown): string => messageOf(error).split("\n")[0];

async function onEngine(provider: Provider): Promise<Backend> {
  const { OnnxRuntimeBackend } = await import("./onnxruntime.js");
  const engine: OrtModule =
    provider === "wasm" ? await import("onnxruntime-web") : (await import(NATIVE_ENGINE)).default;
  return new OnnxRuntimeBackend(engine, provider);
}

/** Without them the engine would print an error of its own. */
function hasCudaFiles(): boolean {
  try {
    const root = dirname(createRequire(import.meta.url).resolve(`${NATIVE_ENGINE}/package.json`));
    return existsSync(join(root, "bin/napi-v6", process.platform, process.arch, "libonnxruntime_providers_cuda.so"));
  } catch {
    return false;
  }
}

/** A provider is found to be missing only when a graph is put on it. */
async function onGpu(device: keyof typeof REMEDIES): Promise<Backend> {
  const missing = (cause: string): UnsupportedError =>
    new UnsupportedError(
      `device=${device} cannot be used here (${cause}). ${REMEDIES[device]} Or use device=cpu; mtcli doctor lists what works.`,
    );
  if (device === "cuda" && !hasCudaFiles()) throw missing("the engine's CUDA files are not installed");
  // TF32 keeps 10 bits of each factor, too few for a Hessian.
  if (device === "cuda") process.env.NVIDIA_TF32_OVERRIDE ??= "0";
  const backend = await onEngine(device).catch((error) => {
    throw new UnsupportedError(
      `device=${device} needs the native engine, which did not load (${firstLine(error)}). ${GET_NATIVE}`,
    );
  });
  try {
    await backend.run(...(await import("./probe.js")).productProbe(2));
    return backend;
  } catch (error) {
    await backend.close();
    // The engine puts a source file and a function before the cause.
    throw missing(
      firstLine(error)
        .replace(/^.* was false\. /, "")
        .trim(),
    );
  }
}

function onCpu(monitor: Monitor): Promise<Backend> {
  return onEngine("cpu").catch((error) => {
    warn(
      monitor,
      `Running on WASM, several times slower, as the native engine did not load (${firstLine(error)}). ${GET_NATIVE}`,
    );
    return onEngine("wasm");
  });
}

/** `auto` takes CUDA where it works, and otherwise the CPU. Only `auto` and `cpu` ever fall back. */
export async function openBackend(device: Device = "auto", monitor: Monitor = {}): Promise<Backend> {
  if (device === "wasm") return onEngine(device);
  if (device === "tfjs") return (await import("./tfjs/backend.js")).TfjsBackend.open(() => onCpu(monitor));
  if (device !== "auto" && device !== "cpu") return onGpu(device);
  // The files are there after a plain install on Linux, with or without a GPU.
  const mayHaveGpu = device === "auto" && (existsSync("/dev/nvidiactl") || existsSync("/dev/dxg")) && hasCudaFiles();
  if (!mayHaveGpu) return onCpu(monitor);
  return onGpu("cuda").catch((error) => {
    warn(monitor, `Running on the CPU: ${messageOf(error)}`);
    return onCpu(monitor);
  });
}
