/** Where the time of a default w4a16 run goes, and how near each stage comes to a plain matrix product's rate. */
import { basename, join } from "node:path";
import { root, smolLM2, stories260K, textFile } from "../inputs.mjs";
import { jsonFrom } from "../processes.mjs";

export default async function stages({ folder, smoke }) {
  const [model, samples, length] = smoke ? [stories260K, 4, 64] : [smolLM2, 32, 512];
  const { peak, stages: found } = await jsonFrom([
    ...[process.execPath, join(root, "bench/time-stages.mjs"), `model=${model}`, `output=${join(folder, "out")}`],
    ...["modes=[quantize]", "export=[hf]", "fidelity=null", `quantize.group_size=${smoke ? 4 : 64}`],
    ...[`data.calibration=${textFile("wikitext2-calibration.txt")}`, `data.samples=${samples}`],
    `data.seq_len=${length}`,
  ]);
  const sum = (key) => Object.values(found).reduce((all, stage) => all + stage[key], 0);
  const whole = Object.fromEntries(["seconds", "engine", "float32", "int8"].map((key) => [key, sum(key)]));
  const rates = Object.entries(peak).map(([type, rate]) => `${((2 * rate) / 1e9).toFixed(0)} in ${type}`);
  return {
    title: `${basename(model)}: the stages of w4a16, where a plain product reaches ${rates.join(" and ")} G operations/s`,
    rows: [
      ["", "time, s", "in the engine, s", "float32, T operations", "int8", "share of the peak, %"],
      ...Object.entries({ ...found, "the whole run": whole }).map(([name, { seconds, engine, float32, int8 }]) => [
        name,
        seconds.toFixed(1),
        engine.toFixed(1),
        ...[float32, int8].map((products) => ((2 * products) / 1e12).toFixed(2)),
        ((100 * (float32 / peak.float32 + int8 / peak.int8)) / seconds).toFixed(0),
      ]),
    ],
    failures: [],
  };
}
