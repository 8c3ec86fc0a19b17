/**
 * Gives old nodes the form that they have in mtcli's operator set. Most operators only gained types or options since;
 * the table has those whose inputs or meaning changed, from ONNX's changelog.
 */
import { create } from "@bufbuild/protobuf";
import { type GraphProto, type NodeProto, NodeProtoSchema, type TensorProto } from "onnx-buf";
import type { Attribute } from "../../../graph/graph.js";
import { attributeOf, attributeProto, ONNX_TYPES } from "../../../graph/proto.js";
import { subgraphsOf } from "./file.js";

/** A node that has no newer form. */
export class NoUpgrade extends Error {}

/** One node while it is changed. Helper nodes go before it, or after. */
class Edit {
  readonly nodes: NodeProto[];

  constructor(
    readonly node: NodeProto,
    readonly known: Known,
  ) {
    this.nodes = [node];
  }

  get(name: string): Attribute | undefined {
    const found = this.node.attribute.find((own) => own.name === name);
    return found && attributeOf(found);
  }

  /** Removes the attribute, and gives it. */
  take(name: string): Attribute | undefined {
    const value = this.get(name);
    this.node.attribute = this.node.attribute.filter((own) => own.name !== name);
    return value;
  }

  set(name: string, value: Attribute): void {
    this.take(name);
    this.node.attribute.push(attributeProto(name, value));
  }

  before(opType: string, input: string[], attributes: Record<string, Attribute> = {}): string {
    const output = [`${this.node.output[0]}/${opType}_${this.nodes.length}`];
    const attribute = Object.entries(attributes).map((entry) => attributeProto(...entry));
    this.nodes.splice(this.nodes.indexOf(this.node), 0, create(NodeProtoSchema, { opType, input, output, attribute }));
    return output[0];
  }

  constant(value: Attribute): string {
    // Integers past 2⁵³, such as the end of a Slice, are still in their protobuf.
    const isList = typeof value === "object" && (Array.isArray(value) || "proto" in value);
    const kind = typeof value === "number" ? "int" : isList ? "ints" : Object.keys(value)[0];
    return this.before("Constant", [], { [`value_${kind}`]: value });
  }

  /** These attributes become the next inputs. A float has the type of the first input. */
  toInputs(...names: string[]): void {
    const { input } = this.node;
    const to = this.known.types.get(input[0]) ?? ONNX_TYPES.float32;
    for (const value of names.map((name) => this.take(name))) {
      const constant = value === undefined ? "" : this.constant(value);
      const casts = typeof value === "object" && "float" in value && to !== ONNX_TYPES.float32;
      input.push(casts ? this.before("Cast", [constant], { to }) : constant);
    }
    while (input.at(-1) === "") input.pop();
  }

  /** Lines the second input up with the first from `axis` on, where newer operators line up their ends. */
  align(axis: number): void {
    const [wide, narrow] = this.node.input.map((name) => this.known.ranks.get(name));
    if (wide === undefined || narrow === undefined || axis < -wide) this.refuse();
    const axes = Array.from({ length: Math.max(0, wide - axis - narrow) }, (_, i) => narrow + i);
    if (axes.length > 0) this.node.input[1] = this.before("Unsqueeze", [this.node.input[1], this.constant(axes)]);
  }

  refuse(): never {
    throw new NoUpgrade(this.node.opType);
  }
}

/** The ranks and element types of values, as far as they are declared or plain to see. */
interface Known {
  ranks: Map<string, number>;
  types: Map<string, number>;
  /** Short constants with no value below 1. */
  enlarging: Set<string>;
}

type Rule = readonly [operators: string, changedIn: number, change: (edit: Edit) => void];

const refuse = (edit: Edit): void => edit.refuse();

/** The old form flattens all axes from `axis` on into one. */
function softmax(edit: Edit): void {
  const { node, known } = edit;
  const axis = Number(edit.get("axis") ?? 1);
  const rank = known.ranks.get(node.input[0]) ?? known.ranks.get(node.output[0]);
  edit.set("axis", -1);
  if (axis === -1 || axis + 1 === rank) return;
  const [shape, output] = [edit.before("Shape", [node.input[0]]), node.output];
  Object.assign(node, { input: [edit.before("Flatten", [node.input[0]], { axis })], output: [`${output[0]}/flat`] });
  edit.nodes.push(create(NodeProtoSchema, { opType: "Reshape", input: [node.output[0], shape], output }));
}

function resize(edit: Edit): void {
  const { node } = edit;
  const enlarges = node.opType === "Upsample";
  node.opType = "Resize";
  if (edit.get("scales")) edit.toInputs("scales");
  if (node.input.length !== 2) edit.refuse();
  node.input.splice(1, 0, "");
  edit.set("coordinate_transformation_mode", "asymmetric");
  if (edit.get("mode") === "bilinear") edit.set("mode", "linear");
  if ((edit.get("mode") ?? "nearest") !== "nearest") return;
  // Resize rounded up where it shrank, and no newer setting depends on the direction.
  if (!enlarges && !edit.known.enlarging.has(node.input[2])) edit.refuse();
  edit.set("nearest_mode", "floor");
}

function imageScaler(edit: Edit): void {
  const scaled = edit.before("Mul", [edit.node.input[0], edit.constant(edit.take("scale") ?? { float: 1 })]);
  const bias = edit.before("Reshape", [edit.constant(edit.take("bias") ?? { floats: [0] }), edit.constant([-1, 1, 1])]);
  Object.assign(edit.node, { opType: "Add", input: [scaled, bias] });
}

export const REDUCTIONS =
  "ReduceL1 ReduceL2 ReduceLogSum ReduceLogSumExp ReduceMax ReduceMean ReduceMin ReduceProd ReduceSumSquare";

const RULES: readonly Rule[] = [
  ["Concat", 4, (edit) => edit.set("axis", edit.get("axis") ?? 1)],
  ["Reshape", 5, (edit) => edit.toInputs("shape")],
  ["Cast Tile", 6, refuse],
  [
    "Add Sub Mul Div Pow And Or Xor Equal Greater Less Gemm",
    7,
    (edit) => {
      const [broadcast, axis] = [edit.take("broadcast"), edit.take("axis")];
      if (broadcast && axis !== undefined) edit.align(Number(axis));
    },
  ],
  ["PRelu", 7, (edit) => edit.known.ranks.get(edit.node.input[1]) === 1 && edit.align(1)],
  ["RNN GRU LSTM", 7, (edit) => edit.take("output_sequence")],
  ["BatchNormalization Dropout", 7, (edit) => edit.take("is_test")],
  ["BatchNormalization", 9, (edit) => edit.take("spatial") === 0 && edit.refuse()],
  ["Scan", 9, refuse],
  ["Slice", 10, (edit) => edit.toInputs("starts", "ends", "axes")],
  ["TopK", 10, (edit) => edit.node.input.push(edit.constant([Number(edit.take("k"))]))],
  ["ImageScaler", 10, imageScaler],
  ["Affine Crop DynamicSlice GivenTensorFill GRUUnit ParametricSoftplus Scale ScaledTanh", 10, refuse],
  ["Upsample Resize", 11, resize],
  ["Clip", 11, (edit) => edit.toInputs("min", "max")],
  ["Pad", 11, (edit) => edit.toInputs(edit.get("paddings") ? "paddings" : "pads", "value")],
  ["Scatter", 11, (edit) => Object.assign(edit.node, { opType: "ScatterElements" })],
  ["Dropout", 12, (edit) => edit.take("ratio")],
  ["Resize", 13, (edit) => edit.get("coordinate_transformation_mode") === "tf_half_pixel_for_nn" && edit.refuse()],
  ["Softmax LogSoftmax Hardmax", 13, softmax],
  ["Squeeze Unsqueeze ReduceSum", 13, (edit) => edit.toInputs("axes")],
  ["Split", 13, (edit) => edit.toInputs("split")],
  ["BatchNormalization", 14, (edit) => edit.node.output.length > 1 && edit.refuse()],
  ["RoiAlign", 16, (edit) => edit.set("coordinate_transformation_mode", "output_half_pixel")],
  [REDUCTIONS, 18, (edit) => edit.toInputs("axes")],
  ["Split", 18, (edit) => !edit.node.input[1] && edit.set("num_outputs", edit.node.output.length)],
  ["GridSample", 20, (edit) => edit.set("mode", String(edit.get("mode") ?? "linear").replace(/^bi/, ""))],
  [
    "DFT",
    20,
    (edit) => {
      edit.node.input[1] ??= "";
      edit.node.input.push(edit.constant(edit.take("axis") ?? 1));
    },
  ],
  ["GroupNormalization", 21, refuse],
];

/** Operators whose output has the rank and the type of their first input. */
const KEEP_RANK =
  /^(Conv.*|.*Pool|.*Normalization|.*Relu|Add|Sub|Mul|Div|Sigmoid|Tanh|Dropout|Concat|Transpose|LRN|Pad|Clip|Identity)$/;

function learnTensor(name: string, { dims, dataType, floatData, rawData }: TensorProto, known: Known): void {
  known.ranks.set(name, dims.length);
  known.types.set(name, dataType);
  if (dataType !== ONNX_TYPES.float32 || dims.length !== 1 || dims[0] > 8n) return;
  const values = [...floatData, ...new Float32Array(new Uint8Array(rawData).buffer, 0, rawData.length >> 2)];
  if (values.length > 0 && values.every((value) => value >= 1)) known.enlarging.add(name);
}

function learn({ opType, input, output, attribute }: NodeProto, known: Known): void {
  const { ranks, types } = known;
  if (opType === "Constant" && attribute[0]?.t) learnTensor(output[0], attribute[0].t, known);
  const [rank, type] = KEEP_RANK.test(opType) ? [ranks.get(input[0]), types.get(input[0])] : [];
  if (opType === "Gemm" || opType === "Flatten") ranks.set(output[0], 2);
  if (rank !== undefined && !ranks.has(output[0])) ranks.set(output[0], rank);
  if (type !== undefined && !types.has(output[0])) types.set(output[0], type);
}

/** Changes `graph`, which is of the operator set `version`. If it throws NoUpgrade, the graph is left half changed. */
export function upgrade(
  graph: GraphProto,
  version: number,
  known: Known = { ranks: new Map(), types: new Map(), enlarging: new Set() },
): void {
  for (const { name, type } of [...graph.valueInfo, ...graph.input, ...graph.output]) {
    if (type?.value.case !== "tensorType") continue;
    const { elemType, shape } = type.value.value;
    known.types.set(name, elemType);
    if (shape) known.ranks.set(name, shape.dim.length);
  }
  for (const tensor of graph.initializer) learnTensor(tensor.name, tensor, known);
  graph.node = graph.node.flatMap((node) => {
    for (const inner of subgraphsOf(node)) upgrade(inner, version, known);
    if (node.domain !== "") return [node];
    learn(node, known);
    const edit = new Edit(node, known);
    edit.take("consumed_inputs");
    for (const [operators, changedIn, change] of RULES) {
      if (version < changedIn && operators.split(" ").includes(node.opType)) change(edit);
    }
    return edit.nodes;
  });
}
