/** Runs on random weights in the shapes of real models. They show time, memory and disk, and nothing about quality. */
import { readFile, rm } from "node:fs/promises";
import { join } from "node:path";
import { textFile } from "./inputs.mjs";
import { measure, mtcli } from "./processes.mjs";
import { writeRandomModel } from "./random-model.mjs";

const SMOKE = { hidden_size: 256, intermediate_size: 512, head_dim: 32, vocab_size: 49152, num_hidden_layers: 2 };

/** How far the plan's estimate may be from what the run needs. */
const TOLERANCE = 0.3;

/** Each run is `{ model, layers, settings, mostBytes }`. `judge` gets the results, and gives further failures. */
export function scaleCase(title, runs, judge = () => []) {
  return async ({ folder, smoke }) => {
    const [results, written] = [[], new Map()];
    for (const run of runs) {
      const [name, output] = [`${run.model}-${run.layers}`, join(folder, "out")];
      const changes = smoke ? SMOKE : { num_hidden_layers: run.layers };
      if (!written.has(name)) written.set(name, await writeRandomModel(join(folder, name), run.model, changes));
      const given = [`model=${written.get(name)}`, `output=${output}`, "fidelity=null", ...run.settings.split(" ")];
      const command = mtcli("compress", ...given, `data.calibration=${textFile("wikitext2-calibration.txt")}`);
      const cost = await measure(`${name} ${run.settings}`, command, output);
      const { memory, disk } = JSON.parse(await readFile(join(output, "report.json"), "utf8"));
      results.push({ ...run, ...cost, memory: memory.expected_bytes, disk: disk.expected_bytes });
      console.error(results.at(-1));
      await rm(output, { recursive: true });
    }

    const off = (planned, used) => Math.abs(planned / used - 1) > TOLERANCE;
    const missed = results.flatMap((run) => [
      ...(run.peak_bytes > run.mostBytes ? [`${run.settings} needs more than ${run.mostBytes / 1e9} GB`] : []),
      ...(off(run.memory, run.peak_bytes) ? [`the memory planned for ${run.settings} is off`] : []),
      ...(off(run.disk, run.disk_bytes) ? [`the disk planned for ${run.settings} is off`] : []),
    ]);
    return {
      title,
      rows: [
        ["shape", "blocks", "settings", "time, s", "memory, GB", "planned", "disk, GB", "planned"],
        ...results.map((run) => [
          ...[run.model, run.layers, `\`${run.settings}\``, run.seconds.toFixed(0)],
          ...[run.peak_bytes, run.memory, run.disk_bytes, run.disk].map((bytes) => (bytes / 1e9).toFixed(2)),
        ]),
      ],
      failures: smoke ? [] : [...missed, ...judge(results)],
    };
  };
}
