/** What pruning and training reach with the defaults. No peer runs here: each row has a KL that it must not pass. */
import { basename, join } from "node:path";
import { smolLM2, stories260K, textFile } from "../inputs.mjs";
import { measure, mtcli, score } from "../processes.mjs";

const SMOL = { model: smolLM2, text: "wikitext2-USE.txt", samples: 32, windows: 16, length: 512 };
const STORIES = { model: stories260K, text: "tinystories-USE.jsonl", samples: 512, windows: 64, length: 256 };

const FULL = [
  [SMOL, "modes=[prune] prune.ffn_size=1152", 0.5],
  [SMOL, "modes=[prune] prune.kv_heads=2", 0.44],
  [SMOL, "modes=[puzzletron] puzzletron.constraints.num_params=114.7e6", 0.38],
  [STORIES, "modes=[prune,bypass] prune.ffn_size=96 bypass.training_tokens=256e3", 0.56],
  [STORIES, "modes=[prune,bypass] prune.kv_heads=3 bypass.training_tokens=256e3", 0.09],
  [STORIES, "modes=[prune,distill] prune.ffn_size=96 distill.training_tokens=1e6", 0.22],
  [SMOL, "modes=[quantize,bypass] quantize.group_size=64 quantize.products=float bypass.training_tokens=1e5", 0.1],
  [SMOL, "modes=[puzzletron] puzzletron.constraints.weights_mib=120 puzzletron.precisions=[w4a16,w8a16,bf16]", 0.08],
  [
    STORIES,
    "modes=[puzzletron,distill] puzzletron.constraints.target_num_kv_heads=15 distill.training_tokens=2.99e6 distill.learning_rate=6e-4",
    0.04,
  ],
];
const SMOKE = [[{ ...STORIES, samples: 8, windows: 4 }, "modes=[prune] prune.kv_heads=3", 0.5]];

export default async function repair({ folder, smoke }) {
  const rows = [["model", "settings", "KL", "at most", "time, s", "peak memory, MB"]];
  const failures = [];
  for (const [index, [{ model, text, samples, windows, length }, settings, most]] of (smoke ? SMOKE : FULL).entries()) {
    const output = join(folder, String(index));
    const [calibration, evaluation] = ["calibration", "evaluation"].map((use) => textFile(text.replace("USE", use)));
    const data = [`data.calibration=${calibration}`, `data.samples=${samples}`, `data.seq_len=${length}`];
    const command = mtcli(
      "compress",
      `model=${model}`,
      `output=${output}`,
      "fidelity=null",
      ...data,
      ...settings.split(" "),
    );
    const { seconds, peak_bytes } = await measure(settings, command);
    const [, { kl }] = await score(model, [join(output, "hf")], { text: evaluation, windows, length });
    rows.push([basename(model), settings, kl.toFixed(3), most, seconds.toFixed(0), (peak_bytes / 1e6).toFixed(0)]);
    if (kl > most) failures.push(`${settings} gives a KL above ${most}`);
  }
  return { title: "Pruning and training", rows, failures };
}
