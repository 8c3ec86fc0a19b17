import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { formatJson } from "../../core/json.js";
import { checkpointExporter } from "../hf/write.js";
import { MODELOPT_FILE, writeModelOptConfigs } from "./config.js";
import { modelOptTensors } from "./tensors.js";

export const modelOptExporter = checkpointExporter({
  name: "modelopt",
  tensors: modelOptTensors,
  config: (model) => writeModelOptConfigs(model).section,
  notes: () => [],
  finish: (model, folder) => writeFile(join(folder, MODELOPT_FILE), formatJson(writeModelOptConfigs(model).file)),
});
