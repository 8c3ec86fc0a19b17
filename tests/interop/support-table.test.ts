/** Every family in a scheme of each kind, run by the runtime of each export. docs/support.md is the outcome. */
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { findModelFile } from "../../src/formats/onnx/folder.js";
import { compress, UnsupportedError } from "../../src/index.js";
import { sharedEngine } from "../support/engine.js";
import { FAMILY_CONFIGS } from "../support/families.js";
import { GGUF_CASES } from "../support/gguf.js";
import { scratchFolders } from "../support/scratch.js";
import { writeText, writeTinyModel } from "../support/tiny.js";
import { largestGap } from "../support/uneven.js";
import { unavailable } from "./environment.js";
import { type Job, mtcliLogits, type Outcome, runJobs, SEQUENCES, someIds, typicalGap } from "./jobs.js";
import { llamaLogProbabilities, relativeError } from "./llama-cpp.js";

const scratch = scratchFolders();
process.env.XDG_CACHE_HOME = scratch();
await sharedEngine();
const IDS = someIds(16);

const FAMILIES: Record<string, Record<string, unknown> | undefined> = {
  llama: {},
  mistral: { model_type: "mistral" },
  qwen2: { model_type: "qwen2" },
  qwen3: { model_type: "qwen3", head_dim: 32 },
  gemma3_text: FAMILY_CONFIGS.gemma3,
  phi3: GGUF_CASES.phi3.config,
  "nemotron-nas": GGUF_CASES["NVIDIA's block_configs"].config,
  mixtral: FAMILY_CONFIGS.mixtral,
  qwen3_moe: GGUF_CASES.qwen3_moe.config,
  gpt_oss: GGUF_CASES.gpt_oss.config,
  nemotron_h: FAMILY_CONFIGS.nemotron_h,
};
const COLUMNS = ["hf w4a16", "hf w8a8", "hf fp8", "hf nvfp4", "onnx w4a16", "gguf q4_0"];
const CELLS = Object.keys(FAMILIES).flatMap((family) => COLUMNS.map((column) => `${family} ${column}`));

describe.skipIf(unavailable)("family × scheme × export", () => {
  /** Of the exports that mtcli makes, and does not warn of. */
  const paths = new Map<string, string>();
  const forServers = new Set<string>();
  let outcome: (name: string) => Outcome;
  const stateOf = (cell: string) => (paths.has(cell) ? "loaded" : forServers.has(cell) ? "for servers" : "refused");

  beforeAll(async () => {
    const jobs: Record<string, Job> = {};
    const data = { calibration: writeText(join(scratch(), "text.txt"), 600), samples: 1, seq_len: 64 };
    for (const [family, own = {}] of Object.entries(FAMILIES)) {
      // Every expert for every token: rounding would change a close choice, and with it that token's logits.
      const all = own.num_local_experts ?? own.num_experts;
      const model = await writeTinyModel(scratch(), { config: all ? { ...own, num_experts_per_tok: all } : own });
      for (const column of COLUMNS) {
        const [cell, [format, scheme]] = [`${family} ${column}`, column.split(" ")];
        // Without the search, NVFP4's values are not exact in the bfloat16 that transformers unpacks them to.
        const quantize = { scheme, algorithm: "rtn", scale_search: true };
        const run = { model, output: scratch(), data, quantize, export: [format] };
        const report = await compress({ ...run, fidelity: null }).catch((error) => {
          if (!(error instanceof UnsupportedError)) throw error;
        });
        if (!report) continue;
        const { path, notes } = report.exports[format];
        if (notes.some((note) => note.includes("laid out for servers"))) {
          forServers.add(cell);
          continue;
        }
        paths.set(cell, path);
        if (format === "hf") jobs[cell] = { do: "run_quantized", folder: path, sequences: SEQUENCES };
        if (format === "onnx") jobs[cell] = { do: "run_onnx", file: await findModelFile(path), ids: IDS };
      }
    }
    outcome = await runJobs(scratch(), jobs, "schemes.py");
  });

  test.for(CELLS)("%s", async (cell, { skip }) => {
    const [[family, format], path] = [cell.split(" "), paths.get(cell) ?? skip(stateOf(cell))];
    if (format === "gguf") {
      const file = join(path, "model.gguf");
      const error = relativeError(await mtcliLogits(file, IDS), await llamaLogProbabilities(file, IDS), IDS.length);
      expect(error).toBeLessThan(family === "nemotron_h" ? 0.06 : 0.03);
    } else if (format === "onnx") {
      // The hf export has the same codes, and mtcli runs that on its own graphs.
      const twin = paths.get(`${family} hf w4a16`) ?? path;
      expect(largestGap(outcome(cell).logits, await mtcliLogits(twin, IDS))).toBeLessThan(1e-4);
    } else {
      expect(outcome(cell).problems).toEqual([]);
      expect(await typicalGap(path, outcome(cell).logits)).toBeLessThan(1e-4);
    }
  });

  test("docs/support.md is current", async () => {
    const header = ["family", ...COLUMNS.map((column) => column.replace(/(.*) (.*)/, "`$1`, `$2`"))];
    const rows = Object.keys(FAMILIES).map((family) => [
      `\`${family}\``,
      ...COLUMNS.map((column) => stateOf(`${family} ${column}`)),
    ]);
    const page = `# What has been loaded, by family

"Loaded" means that a stock runtime ran a tiny seeded model's export on the CPU, and gave mtcli's logits: transformers for
\`hf\`, ONNX Runtime for \`onnx\`, and llama.cpp for \`gguf\`. "Refused" means that mtcli stops before any work, and says what
fits instead. "For servers" is written with a warning: transformers does not run such experts rightly, and no server has
been tried. \`npm run test:interop -- support-table --update\` writes this page.

${[header, header.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n")}

The other [schemes](quantize.md#schemes) and [GGUF types](gguf.md#schemes) have been loaded for \`llama\`. Only that family
has been compressed with trained weights. No runtime has loaded a \`modelopt\` export.
[exports.md](exports.md#what-has-loaded-what) has the versions, the bounds, and what was not run.
`;
    await expect(page).toMatchFileSnapshot(join(import.meta.dirname, "../../docs/support.md"));
  });
});
