import { join } from "node:path";
import { expect, it } from "vitest";
import { restore, weightsOf } from "../../../src/index.js";
import { logitsOf, prepareRun } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { largestGap } from "../../support/uneven.js";

const scratch = scratchFolders();

/** What the first release's puzzletron made of a seeded model, with the logits that it gave. Never make it again. */
const SAVED = join(import.meta.dirname, "../../fixtures/checkpoint-v1");
const LOGITS = Float32Array.from([
  1.7588391304016113, 0.38193467259407043, 0.060189440846443176, -1.3048498630523682, 1.4682928323745728,
  1.2001457214355469, 0.2828831672668457, -0.7610788345336914,
]);

it("runs and restores a checkpoint of format version 1", async () => {
  expect(largestGap((await logitsOf(SAVED, [1, 40, 258, 7])).slice(-8), LOGITS)).toBeLessThan(1e-5);
  const config = {
    hidden_size: 16,
    intermediate_size: 32,
    num_attention_heads: 2,
    tie_word_embeddings: true,
    dtype: "bfloat16",
  };
  const restored = await restore((await prepareRun(scratch(), { config })).model, SAVED);
  expect(weightsOf(restored).get("model.layers.0.mlp.up_proj.weight")?.encoding.kind).toBe("int");
});
