/** GGUF types, calibrated onto their grids. Each must stay within its size and its KL. */
import { statSync } from "node:fs";
import { basename, join } from "node:path";
import { smolLM2, stories260K, textFile } from "../inputs.mjs";
import { measure, mtcli, score } from "../processes.mjs";

const FULL = { model: smolLM2, samples: 32, length: 512 };
const SMOKE = { model: stories260K, samples: 4, length: 64 };

const MIX = ["search=[precision]", "constraints.weights_mib=100.6", "num_solutions=1"].map(
  (key) => `puzzletron.${key}`,
);

const TARGETS = [
  { scheme: "q4_0", bytes: 92e6, kl: 0.1 },
  { scheme: "iq4_nl", bytes: 92e6, kl: 0.085 },
  { scheme: "puzzletron's mix", modes: ["modes=[puzzletron]", ...MIX], bytes: 105.5e6, kl: 0.04 },
];

export default async function gguf({ folder, smoke }) {
  const { model, samples, length } = smoke ? SMOKE : FULL;
  const files = TARGETS.map((_, i) => join(folder, `${i}`, "gguf", "model.gguf"));
  const costs = [];
  for (const [i, { scheme, modes = ["modes=[quantize]", `quantize.scheme=${scheme}`] }] of TARGETS.entries()) {
    const settings = [
      ...[`model=${model}`, `output=${join(folder, String(i))}`, ...modes],
      ...["export=[gguf]", "fidelity=null", `data.calibration=${textFile("wikitext2-calibration.txt")}`],
      ...[`data.samples=${samples}`, `data.seq_len=${length}`],
    ];
    costs.push(await measure(`mtcli, ${scheme}`, mtcli("compress", ...settings)));
  }
  const [original, ...scores] = await score(model, files, {
    text: textFile("wikitext2-evaluation.txt"),
    windows: 16,
    length,
  });

  const results = TARGETS.map((target, i) => ({ target, ...costs[i], ...scores[i], bytes: statSync(files[i]).size }));
  return {
    title: `${basename(model)} as GGUF: ${samples} × ${length} tokens of WikiText-2, perplexity ${original.perplexity.toFixed(2)} before`,
    rows: [
      ["", "time, s", "peak memory, MB", "file, MB", "KL", "perplexity"],
      ...results.map(({ target, seconds, peak_bytes, bytes, kl, perplexity }) => [
        target.scheme,
        ...[
          seconds.toFixed(1),
          (peak_bytes / 1e6).toFixed(0),
          (bytes / 1e6).toFixed(1),
          kl.toFixed(4),
          perplexity.toFixed(2),
        ],
      ]),
    ],
    failures: (smoke ? [] : results).flatMap(({ target, bytes, kl }) => [
      ...(bytes > target.bytes ? [`${target.scheme} is larger than ${target.bytes / 1e6} MB`] : []),
      ...(kl > target.kl ? [`${target.scheme} has a KL above ${target.kl}`] : []),
    ]),
  };
}
