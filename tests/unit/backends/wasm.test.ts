import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { create, toBinary } from "@bufbuild/protobuf";
import { ModelProtoSchema, StringStringEntryProtoSchema, TensorProto_DataLocation } from "onnx-buf";
import { describe, expect, test } from "vitest";
import { openBackend } from "../../../src/backends/device.js";
import { buildGraph } from "../../../src/graph/builder.js";
import { toModelProto } from "../../../src/graph/proto.js";
import { scalar } from "../../../src/tensor/tensor.js";
import { conformance } from "../../support/conformance.js";
import { scratchFolders } from "../../support/scratch.js";

const scratch = scratchFolders();

describe("the WASM engine", () => conformance("wasm"));

test.each(["model.onnx_data", "model.onnx.data"])("the WASM engine opens a file with weights in %s", async (name) => {
  const folder = scratch();
  const model = toModelProto(buildGraph((g) => g.output("y", g.op("Mul", [g.input("x"), g.float([2, 3])]))));
  for (const tensor of model.graph?.initializer ?? []) {
    writeFileSync(join(folder, name), tensor.rawData);
    tensor.rawData = new Uint8Array();
    tensor.dataLocation = TensorProto_DataLocation.EXTERNAL;
    tensor.externalData = [create(StringStringEntryProtoSchema, { key: "location", value: name })];
  }
  writeFileSync(join(folder, "model.onnx"), toBinary(ModelProtoSchema, model));
  const session = await (await openBackend("wasm")).openFile(join(folder, "model.onnx"));
  expect((await session.run({ x: scalar(2) })).y.data).toEqual(Float32Array.of(4, 6));
  await session.close();
});
