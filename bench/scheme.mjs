/** One scheme beside llm-compressor's recipes for it. mtcli's KL must be no higher than that of the best of them. */
import { existsSync } from "node:fs";
import { basename, join, resolve } from "node:path";
import { smolLM2, stories260K, textFile } from "./inputs.mjs";
import { measure, mtcli, python, score } from "./processes.mjs";

const FULL = { samples: 32, length: 512, windows: 16 };
const SMOKE = { samples: 2, length: 64, windows: 2 };

/** `preset` and `recipes` are llm-compressor's. Its results are kept in MTCLI_BENCH_PEERS, if that names a folder. */
export function schemeCase({ scheme, algorithm, preset, recipes, groupSize = "auto" }) {
  return async ({ folder, smoke }) => {
    const { samples, length, windows } = smoke ? SMOKE : FULL;
    // No group of 16 or more divides the FFN of stories260K.
    const model = smoke && groupSize === "auto" && scheme !== "nvfp4" ? stories260K : smolLM2;
    const text = textFile("wikitext2-calibration.txt");
    const settings = [
      ...[`model=${model}`, `output=${join(folder, "mtcli")}`, "modes=[quantize]", "export=[hf]", "fidelity=null"],
      ...[`quantize.scheme=${scheme}`, `quantize.algorithm=${algorithm}`, `quantize.group_size=${groupSize}`],
      ...[`data.calibration=${text}`, `data.samples=${samples}`, `data.seq_len=${length}`],
    ];
    await measure("mtcli", mtcli("compress", ...settings));
    const kept = (!smoke && process.env.MTCLI_BENCH_PEERS) || folder;
    const peers = recipes.map((recipe) => resolve(kept, `${preset}-${recipe}`));
    for (const [index, recipe] of recipes.entries()) {
      // The tokenizer is saved last.
      if (existsSync(join(peers[index], "tokenizer.json"))) continue;
      const command = python(
        "llm_compressor_recipe.py",
        model,
        text,
        peers[index],
        preset,
        recipe,
        Number(groupSize) || 0,
        samples,
        length,
      );
      await measure(`llm-compressor, ${recipe}`, command);
    }

    const evaluation = { text: textFile("wikitext2-evaluation.txt"), windows, length };
    const scores = await score(model, [join(folder, "mtcli", "hf"), ...peers], evaluation);
    const names = ["original", `mtcli, ${algorithm}`, ...recipes.map((recipe) => `llm-compressor, ${recipe}`)];
    const best = Math.min(...scores.slice(2).map(({ kl }) => kl));
    return {
      title: `${basename(model)}: ${scheme}, ${samples} × ${length} tokens of WikiText-2`,
      rows: [
        ["", "KL", "perplexity"],
        ...scores.map(({ kl, perplexity }, i) => [names[i], kl.toFixed(4), perplexity.toFixed(2)]),
      ],
      failures: smoke || scores[1].kl <= best ? [] : [`mtcli's KL for ${scheme} is above llm-compressor's best`],
    };
  };
}
