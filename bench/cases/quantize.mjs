/** w4a16 beside llm-compressor's GPTQ. mtcli must be no slower, and need no more memory. */
import { statSync } from "node:fs";
import { basename, join } from "node:path";
import { smolLM2, stories260K, textFile } from "../inputs.mjs";
import { measure, mtcli, python, score } from "../processes.mjs";

const FULL = { model: smolLM2, groupSize: 64, samples: 32, length: 512 };
const SMOKE = { model: stories260K, groupSize: 4, samples: 4, length: 64 };

const COLUMNS = [
  ["time, s", ({ seconds }) => seconds, 1],
  ["peak memory, MB", ({ peak_bytes }) => peak_bytes / 1e6, 0],
  ["weights, MB", ({ bytes }) => bytes / 1e6, 1],
  ["KL", ({ kl }) => kl, 4],
  ["perplexity", ({ perplexity }) => perplexity, 2],
];

export default async function quantize({ folder, smoke }) {
  const { model, groupSize, samples, length } = smoke ? SMOKE : FULL;
  const text = textFile("wikitext2-calibration.txt");
  const outputs = [join(folder, "mtcli", "hf"), join(folder, "peer")];
  const settings = [
    ...[`model=${model}`, `output=${join(folder, "mtcli")}`, "modes=[quantize]", "export=[hf]", "fidelity=null"],
    ...["quantize.scheme=w4a16", `quantize.group_size=${groupSize}`],
    ...[`data.calibration=${text}`, `data.samples=${samples}`, `data.seq_len=${length}`],
  ];
  const costs = [
    await measure("mtcli", mtcli("compress", ...settings)),
    await measure(
      "llm-compressor",
      python("llm_compressor_gptq.py", model, text, outputs[1], groupSize, samples, length),
    ),
  ];
  const evaluation = { text: textFile("wikitext2-evaluation.txt"), windows: 16, length };
  const [original, ...scores] = await score(model, outputs, evaluation);

  const bytesIn = (path) => statSync(join(path, "model.safetensors")).size;
  const [ours, peer] = outputs.map((path, i) => ({ ...costs[i], ...scores[i], bytes: bytesIn(path) }));
  const cells = (result) =>
    COLUMNS.map(([, value, digits]) => (Number.isFinite(value(result)) ? value(result).toFixed(digits) : ""));
  return {
    title: `${basename(model)}: w4a16 in groups of ${groupSize}, ${samples} × ${length} tokens of WikiText-2`,
    rows: [
      ["", ...COLUMNS.map(([name]) => name)],
      ["original", ...cells({ ...original, bytes: bytesIn(model) })],
      ["mtcli", ...cells(ours)],
      ["llm-compressor, GPTQ", ...cells(peer)],
      ["mtcli ÷ llm-compressor", ...COLUMNS.map(([, value]) => (value(ours) / value(peer)).toFixed(2))],
    ],
    failures: [
      ...(ours.seconds > peer.seconds ? ["mtcli is slower than llm-compressor"] : []),
      ...(ours.peak_bytes > peer.peak_bytes ? ["mtcli needs more memory than llm-compressor"] : []),
    ],
  };
}
