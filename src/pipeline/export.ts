import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import { toBinary } from "@bufbuild/protobuf";
import { ModelProtoSchema } from "onnx-buf";
import { exportOptions } from "../config/schema.js";
import { hashFile, hashOf } from "../core/hash.js";
import { startTask, warn } from "../core/monitor.js";
import { VERSION } from "../core/version.js";
import type { ExportOptions } from "../formats/exporter.js";
import { EXPORTERS } from "../formats/exporters.js";
import { companionFiles } from "../formats/hf/companions.js";
import { fingerprint } from "../model/fingerprint.js";
import type { Model } from "../model/model.js";
import type { RunReport } from "../report/types.js";
import { isInside } from "./outputs.js";
import type { Run } from "./run.js";

/** A hash of all that goes into an export. */
async function exportKey(model: Model, options: ExportOptions): Promise<string> {
  const common = [VERSION, await fingerprint(model), model.history];
  if (model.kind === "network") return hashOf([...common, toBinary(ModelProtoSchema, model.origin.envelope)]);
  const { folder, config } = model.origin;
  const companions = await Promise.all(
    (await companionFiles(folder)).map(async (name) => [name, await hashFile(join(folder, name))]),
  );
  return hashOf([...common, config, companions, options]);
}

/** Writes each export that is not there already, byte for byte. */
export async function writeExports(run: Run, model: Model): Promise<RunReport["exports"]> {
  const { folder, config } = run;
  const options = exportOptions(config);
  const key = await exportKey(model, options);
  const reports: RunReport["exports"] = {};
  for (const format of config.export) {
    const exporter = EXPORTERS[format];
    const { layout, bytes, notes } = exporter.plan(model, options);
    if (!(await folder.isCurrent(format, key))) {
      await folder.publish(format, key, async (path) => {
        await mkdir(path);
        await exporter.write(model, path, startTask(run, `Writing ${format}`, bytes, "bytes"), options);
      });
    }
    reports[format] = {
      path: join(folder.path, format),
      bytes: await folder.bytesOf(format),
      weight_bytes: bytes,
      layout,
      notes,
    };
  }
  for (const format of Object.keys(EXPORTERS)) {
    if (((await folder.keyOf(format)) ?? key) === key) continue;
    if (await isInside(run.workload.paths[0], join(folder.path, format))) continue;
    warn(
      run,
      `${join(folder.path, format)} is from a run with other settings. Add ${format} to export to renew it, or delete it.`,
    );
  }
  return reports;
}
