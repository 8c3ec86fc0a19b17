import { create, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import {
  type AttributeProto,
  AttributeProtoSchema,
  AttributeProto_AttributeType as AttributeType,
  TensorProto_DataType as DataType,
  type ModelProto,
  ModelProtoSchema,
  type TensorProto,
  TensorProtoSchema,
  type ValueInfoProtoSchema,
} from "onnx-buf";
import { bytesOf, type DType, type Shape } from "../tensor/tensor.js";
import { type Attribute, type Graph, OPSET, type ValueType } from "./graph.js";

/** The IR version that came with the operator set. */
const IR_VERSION = 11n;

/** ONNX's number for each element type, as the `to` of a Cast takes it. */
export const ONNX_TYPES: Record<DType, DataType> = {
  float32: DataType.FLOAT,
  float16: DataType.FLOAT16,
  bfloat16: DataType.BFLOAT16,
  float64: DataType.DOUBLE,
  int64: DataType.INT64,
  int32: DataType.INT32,
  int8: DataType.INT8,
  uint8: DataType.UINT8,
  bool: DataType.BOOL,
};

export function attributeProto(name: string, value: Attribute): AttributeProto {
  return create(AttributeProtoSchema, attributeFields(name, value));
}

export function attributeOf(proto: AttributeProto): Attribute {
  const isExact = (value: bigint): boolean => Number.isSafeInteger(Number(value));
  if (proto.type === AttributeType.INT && isExact(proto.i)) return Number(proto.i);
  if (proto.type === AttributeType.INTS && proto.ints.every(isExact)) return proto.ints.map(Number);
  if (proto.type === AttributeType.FLOAT) return { float: proto.f };
  if (proto.type === AttributeType.FLOATS) return { floats: proto.floats };
  const isText = proto.type === AttributeType.STRING && proto.s.every((byte) => byte < 128);
  return isText ? new TextDecoder().decode(proto.s) : { proto };
}

function attributeFields(name: string, value: Attribute): MessageInitShape<typeof AttributeProtoSchema> {
  if (typeof value === "number") return { name, type: AttributeType.INT, i: BigInt(value) };
  if (typeof value === "string") return { name, type: AttributeType.STRING, s: new TextEncoder().encode(value) };
  if ("proto" in value) return { ...value.proto, name };
  if ("float" in value) return { name, type: AttributeType.FLOAT, f: value.float };
  if ("floats" in value) return { name, type: AttributeType.FLOATS, floats: [...value.floats] };
  return { name, type: AttributeType.INTS, ints: value.map(BigInt) };
}

function valueProto([name, { dtype, shape }]: [string, ValueType]): MessageInitShape<typeof ValueInfoProtoSchema> {
  if (!dtype) return { name };
  const dim = shape?.map((size) => ({
    value:
      typeof size === "number"
        ? { case: "dimValue" as const, value: BigInt(size) }
        : { case: "dimParam" as const, value: size },
  }));
  return {
    name,
    type: { value: { case: "tensorType", value: { elemType: ONNX_TYPES[dtype], shape: dim && { dim } } } },
  };
}

/** A tensor's name, type and shape, without its data. */
export function tensorHeader(name: string, { dtype, shape }: { dtype: DType; shape: Shape }): TensorProto {
  return create(TensorProtoSchema, { name, dataType: ONNX_TYPES[dtype], dims: shape.map(BigInt) });
}

export function toModelProto(graph: Graph): ModelProto {
  const node = graph.nodes.map(({ op, inputs, outputs, attributes, name }) => ({
    name: name ?? outputs[0],
    domain: op.slice(0, Math.max(0, op.lastIndexOf("."))),
    opType: op.slice(op.lastIndexOf(".") + 1),
    input: [...inputs],
    output: [...outputs],
    attribute: Object.entries(attributes).map(([name, value]) => attributeProto(name, value)),
  }));
  const domains = new Set(["", ...node.map(({ domain }) => domain), ...Object.keys(graph.opsets ?? {})]);
  return create(ModelProtoSchema, {
    irVersion: IR_VERSION,
    producerName: "mtcli",
    opsetImport: [...domains].map((domain) => ({
      domain,
      version: BigInt(graph.opsets?.[domain] ?? (domain ? 1 : OPSET)),
    })),
    graph: {
      name: "main",
      node,
      input: [...graph.inputs].map(valueProto),
      output: [...graph.outputs].map(valueProto),
      initializer: [...graph.constants].map(([name, tensor]) =>
        Object.assign(tensorHeader(name, tensor), { rawData: bytesOf(tensor) }),
      ),
    },
  });
}

/** The bytes of an .onnx file for a graph whose constants are small. */
export function serializeGraph(graph: Graph): Uint8Array {
  return toBinary(ModelProtoSchema, toModelProto(graph));
}
