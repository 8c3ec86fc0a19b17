import type { Placed } from "../backends/backend.js";
import type { Floats, TensorSource } from "../tensor/tensor.js";
import { type ActivationStore, type Held, heldSource } from "./activations.js";

/** Named tensors that change, in memory as far as the store's budget goes. */
export class Bank {
  private readonly held = new Map<string, Held>();

  constructor(private readonly store: ActivationStore) {}

  has(name: string): boolean {
    return this.held.has(name);
  }

  get(name: string): Promise<Floats> {
    return this.find(name).read();
  }

  /** For a graph: it is not fetched from the device. */
  feed(name: string): Promise<Placed> {
    return this.find(name).feed();
  }

  async set(name: string, tensor: Placed): Promise<void> {
    await this.delete(name);
    this.held.set(name, await this.store.holdState(tensor));
  }

  async delete(name: string): Promise<void> {
    await this.held.get(name)?.free();
    this.held.delete(name);
  }

  async clear(): Promise<void> {
    for (const name of [...this.held.keys()]) await this.delete(name);
  }

  /** Those of `names` that are held, for a writer. */
  sources(names: readonly string[]): [string, TensorSource][] {
    return names.flatMap((name) => {
      const held = this.held.get(name);
      return held ? [[name, heldSource(held)]] : [];
    });
  }

  private find(name: string): Held {
    const held = this.held.get(name);
    if (!held) throw new TypeError(`No tensor is held as ${name}`);
    return held;
  }
}
