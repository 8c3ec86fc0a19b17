import type { AttributeProto } from "onnx-buf";
import type { DType, Shape, Tensor } from "../tensor/tensor.js";

/** A size, or the name of one that is known only at run time. */
export type Dim = number | string;

export interface ValueType {
  /** Absent where the engine is left to work it out. */
  readonly dtype?: DType;
  readonly shape?: readonly Dim[];
}

/** Bare numbers are integers, as most ONNX attributes are; floats are wrapped. Any other kind is carried as it came. */
export type Attribute =
  | number
  | string
  | readonly number[]
  | { readonly float: number }
  | { readonly floats: readonly number[] }
  | { readonly proto: AttributeProto };

export type Attributes = Readonly<Record<string, Attribute>>;

export interface Node {
  /** An ONNX operator, with its domain in front where that is not the default: "com.microsoft.MatMulNBits". */
  readonly op: string;
  /** "" leaves an optional input out. */
  readonly inputs: readonly string[];
  readonly outputs: readonly string[];
  readonly attributes: Attributes;
  /** As in the file that it was imported from. */
  readonly name?: string;
  /** The outer values that its subgraphs read by name. */
  readonly captures?: readonly string[];
}

export function valuesRead({ inputs, captures = [] }: Node): string[] {
  return [...inputs, ...captures].filter(Boolean);
}

/** The one description of computation: ONNX nodes, in an order that they can run in, over named values. */
export interface Graph {
  readonly inputs: ReadonlyMap<string, ValueType>;
  readonly outputs: ReadonlyMap<string, ValueType>;
  readonly constants: ReadonlyMap<string, Tensor>;
  readonly nodes: readonly Node[];
  /** Of an imported graph: the shapes that its values had in a trial run. */
  readonly shapes?: ReadonlyMap<string, Shape>;
  /** Likewise, its values that are one whole number. */
  readonly integers?: ReadonlyMap<string, number>;
  /** Of an imported graph: the version of each domain, where that is not the usual one. */
  readonly opsets?: Readonly<Record<string, number>>;
}

/** The ONNX operator set whose semantics nodes have. */
export const OPSET = 23;

export const FLOAT: ValueType = { dtype: "float32" };

export function intAttribute(node: Node, name: string, otherwise?: number): number {
  const value = node.attributes[name] ?? otherwise;
  if (typeof value !== "number") throw new TypeError(`${node.op} has no integer attribute ${name}`);
  return value;
}

export function floatAttribute(node: Node, name: string, otherwise?: number): number {
  const value = node.attributes[name];
  if (typeof value === "object" && "float" in value) return value.float;
  if (otherwise === undefined) throw new TypeError(`${node.op} has no float attribute ${name}`);
  return otherwise;
}

export function floatsAttribute(node: Node, name: string): readonly number[] {
  const value = node.attributes[name];
  if (typeof value === "object" && "floats" in value) return value.floats;
  throw new TypeError(`${node.op} has no float list ${name}`);
}

export function intsAttribute(node: Node, name: string, otherwise?: readonly number[]): readonly number[] {
  const value = node.attributes[name] ?? otherwise;
  if (Array.isArray(value)) return value;
  throw new TypeError(`${node.op} has no integer list ${name}`);
}

/** The values of an input that is an integer constant. */
export function constantInts({ constants }: Pick<Graph, "constants">, name: string | undefined): number[] | undefined {
  const tensor = constants.get(name ?? "");
  return tensor?.dtype === "int64" || tensor?.dtype === "int32"
    ? Array.from<number | bigint, number>(tensor.data, Number)
    : undefined;
}

/** Counted from the front. */
export function axisOf(axis: number, rank: number): number {
  return axis < 0 ? axis + rank : axis;
}
