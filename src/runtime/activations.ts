import { mkdir, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { fetched, type Placed, release } from "../backends/backend.js";
import { readInto } from "../core/files.js";
import { bytesOf, elementCount, type Floats, floats, type Shape, type TensorSource } from "../tensor/tensor.js";

/** A tensor that is in memory, on the device or on disk. */
export interface Held {
  readonly shape: Shape;
  read(): Promise<Floats>;
  /** For a graph: it is not fetched from the device. */
  feed(): Promise<Placed>;
  free(): Promise<void>;
}

export function heldSource(held: Held): TensorSource {
  return {
    dtype: "float32",
    shape: held.shape,
    async *bytes() {
      yield bytesOf(await held.read());
    },
  };
}

/** Spilling costs little beside the arithmetic on what is spilled, as the system caches the files where it has room. */
export const DEFAULT_ACTIVATION_BYTES = 512e6;

/** Keeps tensors in memory up to a budget, and in files of `folder` past it. With no folder, all stay in memory. */
export class ActivationStore {
  private readonly room: Record<"all" | "activations", number>;
  private files = 0;

  /** @param activationBytes how much of the budget activations may take */
  constructor(
    budgetBytes = Number.POSITIVE_INFINITY,
    private readonly folder?: string,
    activationBytes = budgetBytes,
  ) {
    this.room = { all: budgetBytes, activations: activationBytes };
  }

  /** The store frees what it is given. */
  hold(tensor: Placed): Promise<Held> {
    return this.holdWithin(tensor, ["all", "activations"]);
  }

  /** For what is rewritten at every step, and so may use the whole budget. */
  holdState(tensor: Placed): Promise<Held> {
    return this.holdWithin(tensor, ["all"]);
  }

  private async holdWithin(tensor: Placed, budgets: readonly (keyof ActivationStore["room"])[]): Promise<Held> {
    const { shape } = tensor;
    const size = 4 * elementCount(shape);
    if (this.folder === undefined || budgets.every((budget) => size <= this.room[budget])) {
      for (const budget of budgets) this.room[budget] -= size;
      const free = async (): Promise<void> => {
        for (const budget of budgets) this.room[budget] += size;
        release(tensor);
      };
      return { shape, read: () => fetched(tensor), feed: async () => tensor, free };
    }
    await mkdir(this.folder, { recursive: true });
    const path = join(this.folder, `${this.files++}.f32`);
    await writeFile(path, bytesOf(await fetched(tensor)));
    release(tensor);
    return spilled(path, shape);
  }
}

/** A function of its own, so that the closures do not keep the tensor alive. */
function spilled(path: string, shape: Shape): Held {
  const read = async (): Promise<Floats> => {
    const tensor = floats(shape);
    await readInto(path, bytesOf(tensor));
    return tensor;
  };
  return { shape, read, feed: read, free: () => rm(path) };
}
