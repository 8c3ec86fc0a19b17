/** Writes an .onnx file whose initializers are streamed, so that neither they nor the file are ever whole in memory. */
import { basename } from "node:path";
import { create, toBinary } from "@bufbuild/protobuf";
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import {
  GraphProtoSchema,
  type ModelProto,
  ModelProtoSchema,
  StringStringEntryProtoSchema,
  TensorProto_DataLocation,
  TensorProtoSchema,
} from "onnx-buf";
import { writeBytes } from "../../core/files.js";
import { tensorHeader } from "../../graph/proto.js";
import { byteLength, type TensorSource } from "../../tensor/tensor.js";

/** Protobuf ends at 2 GiB, and so does a buffer in some browsers. */
const MAX_FILE_BYTES = 2e9;
/** Offsets that every system can map into memory. */
const ALIGNMENT = 1 << 16;
/** Smaller tensors stay in the model file. */
const SMALLEST_EXTERNAL_BYTES = 1 << 16;

type Piece = Uint8Array | TensorSource;

const lengthOf = (pieces: readonly Piece[]): number =>
  pieces.reduce((sum, piece) => sum + (piece instanceof Uint8Array ? piece.length : byteLength(piece)), 0);

/** A length-delimited protobuf field around `content`. */
function field(number: number, content: readonly Piece[]): Piece[] {
  return [new BinaryWriter().tag(number, WireType.LengthDelimited).uint32(lengthOf(content)).finish(), ...content];
}

async function* bytesOfPieces(pieces: readonly Piece[]): AsyncIterable<Uint8Array> {
  for (const piece of pieces) {
    if (piece instanceof Uint8Array) yield piece;
    else yield* piece.bytes();
  }
}

/** The names that transformers.js looks for: model.onnx_data, model.onnx_data_1, … */
function dataFile(model: string, index: number): string {
  return index === 0 ? `${model}_data` : `${model}_data_${index}`;
}

/** Returns how many files of external data it wrote beside `path`: none while all fits in one file. */
export async function writeOnnxFile(
  path: string,
  model: ModelProto,
  initializers: ReadonlyMap<string, TensorSource>,
  maxFileBytes = MAX_FILE_BYTES,
): Promise<number> {
  const external = lengthOf([...initializers.values()]) > maxFileBytes;
  const dataFiles: Piece[][] = [];
  const place = (source: TensorSource): Record<string, string> => {
    const used = lengthOf(dataFiles.at(-1) ?? []);
    let offset = ALIGNMENT * Math.ceil(used / ALIGNMENT);
    if (dataFiles.length > 0 && offset + byteLength(source) <= maxFileBytes) {
      dataFiles[dataFiles.length - 1].push(new Uint8Array(offset - used), source);
    } else {
      dataFiles.push([source]);
      offset = 0;
    }
    const location = dataFile(basename(path), dataFiles.length - 1);
    return { location, offset: String(offset), length: String(byteLength(source)) };
  };

  const tensors = [...initializers].flatMap(([name, source]) => {
    const header = tensorHeader(name, source);
    const inline = !external || byteLength(source) < SMALLEST_EXTERNAL_BYTES;
    if (!inline) {
      header.dataLocation = TensorProto_DataLocation.EXTERNAL;
      header.externalData = Object.entries(place(source)).map(([key, value]) =>
        create(StringStringEntryProtoSchema, { key, value }),
      );
    }
    const data = inline ? field(TensorProtoSchema.field.rawData.number, [source]) : [];
    return field(GraphProtoSchema.field.initializer.number, [toBinary(TensorProtoSchema, header), ...data]);
  });

  const nodes = toBinary(GraphProtoSchema, create(GraphProtoSchema, model.graph));
  const pieces = [
    toBinary(ModelProtoSchema, { ...model, graph: undefined }),
    ...field(ModelProtoSchema.field.graph.number, [nodes, ...tensors]),
  ];
  await writeBytes(path, bytesOfPieces(pieces));
  for (const [index, content] of dataFiles.entries()) await writeBytes(dataFile(path, index), bytesOfPieces(content));
  return dataFiles.length;
}
