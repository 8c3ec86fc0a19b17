import type { Backend } from "../../backends/backend.js";
import { InputError } from "../../core/errors.js";
import type { NetworkRunner } from "../../fidelity/network.js";
import { type Network, wiringOf } from "../../model/network.js";
import { forwardOf } from "../../runtime/network-stream.js";

/** The file as the engine itself loads it. */
export async function fileRunner(backend: Backend, path: string): Promise<NetworkRunner> {
  const { run, close } = await backend.openFile(path);
  return { path, run, close };
}

/** The engine refuses the oldest operator sets, which are then run as they were imported. */
export function originalRunner(backend: Backend, network: Network): Promise<NetworkRunner> {
  const path = network.origin.file;
  return fileRunner(backend, path).catch(async (error) => {
    if (!(error instanceof InputError)) throw error;
    return { path, run: await forwardOf(backend, wiringOf(network)), close: async () => {} };
  });
}
