/** puzzletron within a size of file. Searching shapes and precisions together must be no worse than either alone. */
import { statSync } from "node:fs";
import { join } from "node:path";
import { smolLM2, stories260K, textFile } from "../inputs.mjs";
import { measure, mtcli, score } from "../processes.mjs";

const PRECISIONS = "puzzletron.precisions=[w4a16,w8a16,bf16]";
const SEARCHES = { both: [PRECISIONS], precision: [PRECISIONS, "puzzletron.search=[precision]"], shape: [] };

export default async function budgets({ folder, smoke }) {
  const [model, sizes, samples, length] = smoke ? [stories260K, [0.9], 4, 64] : [smolLM2, [100, 120, 150], 32, 512];
  const evaluation = { text: textFile("wikitext2-evaluation.txt"), windows: smoke ? 2 : 16, length };
  const [rows, failures] = [[["`weights_mib`", ...Object.keys(SEARCHES)]], []];
  for (const size of sizes) {
    const found = [];
    for (const [name, settings] of Object.entries(SEARCHES)) {
      // One folder for each search, so that the budgets share its scores.
      const output = join(folder, name);
      const command = mtcli(
        ...["compress", `model=${model}`, `output=${output}`, "modes=[puzzletron]", "fidelity=null", ...settings],
        ...[`puzzletron.constraints.weights_mib=${size}`, "puzzletron.num_solutions=1"],
        ...[`data.calibration=${textFile("wikitext2-calibration.txt")}`, `data.samples=${samples}`],
        `data.seq_len=${length}`,
      );
      const fits = await measure(`${name}, ${size} MiB`, command).catch((error) => {
        if (!/ended with status 2/.test(error.message)) throw error;
      });
      found.push(fits && (await score(model, [join(output, "hf")], evaluation))[1].kl);
      if (fits && statSync(join(output, "hf/model.safetensors")).size > size * 2 ** 20)
        failures.push(`searching ${name} passes ${size} MiB`);
    }
    rows.push([size, ...found.map((kl) => kl?.toFixed(4) ?? "refused")]);
    if (!smoke && !found.slice(1).every((kl = Number.POSITIVE_INFINITY) => found[0] <= kl))
      failures.push(`at ${size} MiB the joint search is not the best`);
  }
  return { title: "KL within a size, by what is searched", rows, failures };
}
