import type { Graph, ValueType } from "../graph/graph.js";
import type { Floats, Tensor } from "../tensor/tensor.js";

export type Values = Readonly<Record<string, Tensor>>;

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
  /**
   * Compiles `graph` on first use, and runs it. Graphs that differ only in their inputs' sizes share one compiled
   * form. Feeds that the graph does not ask for are left alone.
   */
  run(graph: Graph, feeds: Values): Promise<Values>;
  openFile(path: string): Promise<FileSession>;
  close(): Promise<void>;
}

/** The float32 tensor of that name. */
export function floatsIn(values: Values, name: string): Floats {
  const value = values[name];
  if (value?.dtype !== "float32") throw new TypeError(`There is no float32 value named ${name}`);
  return value;
}
