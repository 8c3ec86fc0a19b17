import type { Graph, ValueType } from "../graph/graph.js";
import type { Floats, Shape, Tensor } from "../tensor/tensor.js";

export type Values = Readonly<Record<string, Tensor>>;

/** A float32 tensor in a device's own memory. Only the backend that made it can be fed with it. */
export interface Resident {
  readonly shape: Shape;
  readonly handle: unknown;
  read(): Promise<Floats>;
  free(): void;
}

/** Floats wherever the backend computes. On a CPU, those are plain tensors. */
export type Placed = Floats | Resident;

export type Feeds = Readonly<Record<string, Tensor | Resident>>;

/** An .onnx file, loaded by the engine as any other user of the file would load it. */
export interface FileSession {
  readonly inputs: ReadonlyMap<string, ValueType>;
  run(feeds: Values): Promise<Values>;
  close(): Promise<void>;
}

/** Where all heavy arithmetic happens. */
export interface Backend {
  /** The engine and the device, for the report and for cache keys. */
  readonly name: string;
  /** The operators that the device has so far left to the CPU. */
  readonly fallbacks: ReadonlySet<string>;
  /**
   * Compiles `graph` on first use, and runs it. Graphs that differ only in their inputs' sizes share one compiled
   * form. Feeds that the graph does not ask for are left alone.
   */
  run(graph: Graph, feeds: Feeds): Promise<Values>;
  /** The same for a graph of float32 outputs, which stay on the device until the caller frees them. */
  keep(graph: Graph, feeds: Feeds): Promise<Readonly<Record<string, Placed>>>;
  /** A copy on the device, for a tensor that will be fed often. */
  place(tensor: Floats): Promise<Placed>;
  openFile(path: string): Promise<FileSession>;
  close(): Promise<void>;
}

export function isResident(value: Tensor | Resident): value is Resident {
  return "handle" in value;
}

export async function fetched(value: Placed): Promise<Floats> {
  return isResident(value) ? value.read() : value;
}

export function release(value: Placed): void {
  if (isResident(value)) value.free();
}

/** The float32 tensor of that name. */
export function floatsIn(values: Values, name: string): Floats {
  const value = values[name];
  if (value?.dtype !== "float32") throw new TypeError(`There is no float32 value named ${name}`);
  return value;
}
