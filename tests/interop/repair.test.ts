import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { compress } from "../../src/index.js";
import { scratchFolders } from "../support/scratch.js";
import { dataFolder, python, stories260K, unavailable } from "./environment.js";

const scratch = scratchFolders();
const [calibration, evaluation] = ["calibration", "evaluation"].map((use) =>
  join(dataFolder, `text/tinystories-${use}.jsonl`),
);

describe.skipIf(unavailable)("stories260K, pruned and trained with the defaults, scored by transformers", () => {
  test.for([
    { modes: "prune,bypass", cut: "prune.ffn_size=96", training: "bypass.training_tokens=256e3", most: 0.56 },
    { modes: "prune,distill", cut: "prune.ffn_size=96", training: "distill.training_tokens=256e3", most: 0.45 },
  ])("$cut, $training: a KL of at most $most", async ({ modes, cut, training, most }, { annotate }) => {
    const output = scratch();
    const config = { model: stories260K, output, data: { calibration, samples: 512, seq_len: 256 }, fidelity: null };
    await compress(config, { overrides: [`modes=[${modes}]`, cut, training] });
    const [, { kl }] = await python("score.py", stories260K, evaluation, "64", "256", join(output, "hf"));
    await annotate(`KL ${kl}`);
    expect(kl).toBeLessThanOrEqual(most);
  });
});
