/** A commented config to start from. */
import { writeFile } from "node:fs/promises";
import { basename, extname } from "node:path";
import { toYaml } from "../config/files.js";
import { InputError, messageOf, systemCode, UnsupportedError } from "../core/errors.js";
import type { Monitor } from "../core/monitor.js";
import { formatBytes, formatCount } from "../core/units.js";
import type { Inspection } from "../report/types.js";
import { inspect } from "./inspect.js";

const SCHEMA = new URL("../../configs/schema.json", import.meta.url);

const languageKeys = ({ context_length }: Inspection): string => `
data:
  # Text like that which the model will see: .txt, .jsonl, .csv or .parquet. With none, the model writes its own.
  # calibration: train.txt
  # Other text, for the check. With none, a part of the above is held out.
  # evaluation: test.txt
  samples: 128
  seq_len: ${Math.min(512, context_length)}

# Applied in this order. Each reads the section of its own name.
modes: [quantize]

quantize:
  # w4a16 or w8a16 for most uses; fp8 or nvfp4 for a server; q4_k_m with export: [gguf] for llama.cpp.
  scheme: w4a16

# For fewer parameters, use modes: [puzzletron, distill, quantize], and:
# puzzletron:
#   constraints: { num_params: 75% }
# distill:
#   training_tokens: 1e6

# hf for transformers and vLLM, onnx for transformers.js, gguf for llama.cpp, modelopt for TensorRT-LLM.
export: [hf]

# End with status 3 if the result is further than this from the original.
# fidelity: { max_kl: 0.2 }
`;

const NETWORK_KEYS = `
data:
  # A folder of images (a subfolder for each class, if you have labels), or a .npy, .npz or CIFAR .bin file.
  calibration: ???
  # As in training: a pixel is (byte / 255 - mean) / std.
  # mean: [0.485, 0.456, 0.406]
  # std: [0.229, 0.224, 0.225]

# Applied in this order. Each reads the section of its own name.
modes: [quantize]

quantize:
  # w8a8 for convolutions; w4a16 or w8a16 for an encoder.
  scheme: w8a8

# For less arithmetic, use modes: [fastnas, distill, quantize], and:
# fastnas:
#   constraints: { flops: 75% }
# distill:
#   epochs: 2
`;

/** Writes the config for `model` to `file`, which must be new. */
export async function writeStartingConfig(model: string, file: string, monitor: Monitor): Promise<void> {
  const found = await inspect(model, monitor);
  if (found.unsupported) throw new UnsupportedError(found.unsupported);
  if (found.format === "config" || (found.format === "onnx" && !found.network))
    throw new InputError(
      `${model} has no weights that can be compressed. Give a Hugging Face folder with its weights.`,
    );
  const name = basename(model, /\.(gguf|onnx)$/i.test(model) ? extname(model) : "").replace(/^\.*$/, "model");
  const text =
    `# yaml-language-server: $schema=${SCHEMA}\n` +
    `# Run with: mtcli compress --config FILE. Paths count from where you run it.\n\n` +
    `# ${formatCount(found.parameters)} parameters in ${formatBytes(found.weight_bytes)}\n` +
    toYaml({ model, output: `out/${name}` }) +
    (found.network ? NETWORK_KEYS : languageKeys(found));
  await writeFile(file, text, { flag: "wx" }).catch((error) => {
    const cause =
      systemCode(error) === "EEXIST" ? `${file} is there already` : `Cannot write ${file} (${messageOf(error)})`;
    throw new InputError(`${cause}. Choose another name with --output.`);
  });
}
