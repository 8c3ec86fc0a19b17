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
  const whole = { seconds: sum("seconds"), engine: sum("engine"), products: sum("products") };
  return {
    title: `${basename(model)}: the stages of w4a16, where a plain product reaches ${((2 * peak) / 1e9).toFixed(0)} GFLOP/s`,
    rows: [
      ["", "time, s", "in the engine, s", "TFLOP", "share of the peak, %"],
      ...Object.entries({ ...found, "the whole run": whole }).map(([name, { seconds, engine, products }]) => [
        name,
        seconds.toFixed(1),
        engine.toFixed(1),
        ((2 * products) / 1e12).toFixed(2),
        ((100 * products) / seconds / peak).toFixed(0),
      ]),
    ],
    failures: [],
  };
}
