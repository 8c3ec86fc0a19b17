import { afterAll, vi } from "vitest";
import type { Backend } from "../../src/backends/backend.js";
import * as device from "../../src/backends/device.js";
import { ActivationStore } from "../../src/runtime/activations.js";

/**
 * Call at the top of a test file. Every run in the file then gets this engine's backend, since compiling the same
 * graphs again is most of what a tiny run costs.
 */
export async function sharedEngine() {
  const real = await device.openBackend();
  const backend: Backend = {
    name: real.name,
    fallbacks: real.fallbacks,
    keep: (graph, feeds) => real.keep(graph, feeds),
    place: (tensor) => real.place(tensor),
    run: (graph, feeds) => real.run(graph, feeds),
    openFile: (path) => real.openFile(path),
    close: async () => {},
  };
  const spy = vi.spyOn(device, "openBackend").mockResolvedValue(backend);
  afterAll(() => {
    spy.mockRestore();
    return real.close();
  });
  return { backend, activations: new ActivationStore() };
}
