/** What the default settings win back on a model that is really trained, scored on text that none of them saw. */
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { type CompressConfig, compress } from "../../../src/index.js";
import { sharedEngine } from "../../support/engine.js";
import { scratchFolders } from "../../support/scratch.js";

await sharedEngine();

// In one output folder, the model writes its text only once.
const run = {
  model: fileURLToPath(new URL("../../../examples/demo/model", import.meta.url)),
  output: scratchFolders()(),
  data: { samples: 96, evaluation_samples: 24, seq_len: 32 },
  fidelity: { max_new_tokens: 0, max_kl: 100 },
};

async function klAfter(modes: string[], config: CompressConfig): Promise<number> {
  return (await compress({ ...run, ...config, modes })).gate?.kl as number;
}

const SHORT = { training_tokens: 4096, validation_samples: 8, validate_every: 8 };
const TRAINING = { bypass: SHORT, distill: SHORT };

test("the refit, bypass and distill each improve on a plain cut", async () => {
  const prune = { ffn_size: "50%", refit: false };
  const cut = await klAfter(["prune"], { prune });
  expect(await klAfter(["prune"], { prune: { ...prune, refit: true } })).toBeLessThan(0.9 * cut);
  for (const mode of ["bypass", "distill"])
    expect(await klAfter(["prune", mode], { prune, ...TRAINING }), mode).toBeLessThan(0.9 * cut);
});

test("bypass and distill improve on quantize", async () => {
  const quantize = { algorithm: "rtn", group_size: "channel" };
  const rounded = await klAfter(["quantize"], { quantize });
  for (const mode of ["bypass", "distill"])
    expect(await klAfter(["quantize", mode], { quantize, ...TRAINING }), mode).toBeLessThan(0.99 * rounded);
});
