/** From the bytes of an .onnx file to its protobuf, and to the tensors that it holds or names. */

import { realpath, stat } from "node:fs/promises";
import { dirname, isAbsolute, join, normalize, relative, sep } from "node:path";
import { fromBinary } from "@bufbuild/protobuf";
import {
  type GraphProto,
  type ModelProto,
  ModelProtoSchema,
  type NodeProto,
  type TensorProto,
  TensorProto_DataLocation,
} from "onnx-buf";
import { InputError, messageOf } from "../../../core/errors.js";
import { ONNX_TYPES } from "../../../graph/proto.js";
import { byteLength, type DType, elementCount, fromBytes, type Tensor } from "../../../tensor/tensor.js";
import { checkInput, readRange } from "../../input-file.js";

const MAX_PROTOBUF_BYTES = 2 ** 31;

export function damaged(path: string, fault: string): InputError {
  return new InputError(`${path} is not a whole ONNX model: ${fault}. Export or download it again.`);
}

export async function readModelProto(path: string): Promise<ModelProto> {
  const size = await checkInput(path);
  if (size >= MAX_PROTOBUF_BYTES) throw damaged(path, "it is past the 2 GiB that the format allows");
  const bytes = await readRange(path, 0, size);
  let model: ModelProto;
  try {
    model = fromBinary(ModelProtoSchema, bytes);
  } catch (error) {
    throw damaged(path, `it is cut off, or is a file of another kind (${messageOf(error)})`);
  }
  if (!model.graph?.output.length) throw damaged(path, "it has no graph with outputs");
  if (model.irVersion >= 3n && model.opsetImport.length === 0) throw damaged(path, "it ends before its operator sets");
  return model;
}

export function subgraphsOf({ attribute }: NodeProto): GraphProto[] {
  return attribute.flatMap(({ g, graphs }) => (g ? [g, ...graphs] : graphs));
}

export function dtypeOf(elementType: number): DType | undefined {
  return (Object.keys(ONNX_TYPES) as DType[]).find((dtype) => ONNX_TYPES[dtype] === elementType);
}

interface Place {
  file: string;
  offset: number;
  length: number;
}

function leaves(folder: string, path: string): boolean {
  const route = relative(folder, path);
  return route.split(sep)[0] === ".." || isAbsolute(route);
}

/** Reads the tensors of one model. */
export class TensorReader {
  /** The model's file, and those with its external data. */
  readonly files: Set<string>;

  constructor(private readonly path: string) {
    this.files = new Set([path]);
  }

  /** Checks that the tensor is all there, and gives the function that reads it. Undefined for a type that mtcli lacks. */
  async open(proto: TensorProto): Promise<(() => Promise<Tensor>) | undefined> {
    const [dtype, shape] = [dtypeOf(proto.dataType), proto.dims.map(Number)];
    if (!dtype) return undefined;
    const size = byteLength({ dtype, shape });
    const place = await this.placeOf(proto, size);
    const listed =
      dtype === "float32"
        ? proto.floatData
        : dtype === "float64"
          ? proto.doubleData
          : dtype === "int64"
            ? proto.int64Data
            : proto.int32Data;
    const whole = listed.length > 0 ? listed.length === elementCount(shape) : (place ?? proto.rawData).length === size;
    if (!whole || shape.some((length) => length < 0))
      throw damaged(this.path, `the data of the tensor ${proto.name} does not fit its shape [${shape}]`);
    return async () => {
      const tensor = fromBytes(
        dtype,
        shape,
        place ? await readPlace(place) : listed.length > 0 ? new Uint8Array(size) : new Uint8Array(proto.rawData),
      );
      // The 16-bit floats are listed as their bit patterns, which is how they are held here too.
      (tensor.data as Float32Array).set(listed as number[]);
      return tensor;
    };
  }

  /** Moves external data into the protobuf, for tensors that are carried as they came. */
  async embed(node: NodeProto): Promise<void> {
    const graphs = subgraphsOf(node);
    const own = node.attribute.flatMap(({ t, tensors, sparseTensor }) => [
      t,
      ...tensors,
      sparseTensor?.values,
      sparseTensor?.indices,
    ]);
    for (const proto of [...own, ...graphs.flatMap(({ initializer }) => initializer)]) {
      const place = proto && (await this.placeOf(proto));
      if (proto && place)
        Object.assign(proto, {
          rawData: await readPlace(place),
          externalData: [],
          dataLocation: TensorProto_DataLocation.DEFAULT,
        });
    }
    for (const inner of graphs.flatMap((graph) => graph.node)) await this.embed(inner);
  }

  private async placeOf({ name, dataLocation, externalData }: TensorProto, size?: number): Promise<Place | undefined> {
    if (dataLocation !== TensorProto_DataLocation.EXTERNAL) return undefined;
    const entries = new Map(externalData.map(({ key, value }) => [key, value]));
    const [folder, location] = [dirname(this.path), entries.get("location") ?? ""];
    const outside = new InputError(
      `${this.path} keeps the tensor ${name} in ${location}, which is outside its own folder, and mtcli does not read there. Export the model with its data beside it.`,
    );
    const file = join(folder, location);
    if (isAbsolute(location) || leaves(".", normalize(location.replaceAll("\\", "/")))) throw outside;
    const real = await realpath(file).catch(() => {
      throw new InputError(
        `${this.path} keeps its weights in ${location}, which is not there. Put that file beside it.`,
      );
    });
    // In a hub cache the model and its data are both links into one other folder.
    if ([await realpath(folder), dirname(await realpath(this.path))].every((root) => leaves(root, real))) throw outside;
    const found = await stat(real);
    if (found.isFile() && !this.files.has(file)) await checkInput(file);
    const offset = Number(entries.get("offset") ?? 0);
    const length = Number(entries.get("length") ?? size ?? found.size - offset);
    if (
      !found.isFile() ||
      ![offset, length].every((count) => Number.isInteger(count) && count >= 0) ||
      offset + length > found.size
    )
      throw damaged(this.path, `${location} ends before the tensor ${name} does`);
    this.files.add(file);
    return { file, offset, length };
  }
}

function readPlace({ file, offset, length }: Place): Promise<Uint8Array> {
  return readRange(file, offset, length);
}
