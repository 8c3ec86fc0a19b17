/** One training step on a block beside the same step in eager float32 PyTorch. mtcli must take no longer. */
import { basename, join } from "node:path";
import { root, smolLM2, stories260K } from "../inputs.mjs";
import { jsonFrom, median, python } from "../processes.mjs";

const TOKENS = 512;

export default async function bypassStep({ smoke }) {
  const [model, steps, rounds] = smoke ? [stories260K, 3, 1] : [smolLM2, 40, 3];
  const commands = {
    // The flag is the one that the CLI sets for itself.
    mtcli: [process.execPath, "--no-incremental-marking", join(root, "bench/train-block.mjs"), model, TOKENS, steps],
    PyTorch: python("train_block.py", model, TOKENS, steps),
  };
  const results = { mtcli: [], PyTorch: [] };
  // In turns, so that a slow spell of the machine falls on both.
  for (let round = 0; round < rounds; round++) {
    for (const [name, command] of Object.entries(commands)) results[name].push(await jsonFrom(command));
  }
  const [ours, peer] = Object.values(results).map((runs) => ({ ...runs[0], ms: median(runs.map(({ ms }) => ms)) }));
  const cells = ({ ms, first, last }) => [ms.toFixed(1), first.toPrecision(4), last.toPrecision(4)];
  return {
    title: `${basename(model)}: forward, backward, clipping and AdamW on one block, ${TOKENS} tokens`,
    rows: [
      ["", "ms a step", "first loss", "last loss"],
      ["mtcli", ...cells(ours)],
      ["PyTorch, eager float32", ...cells(peer)],
      ["mtcli ÷ PyTorch", (ours.ms / peer.ms).toFixed(2), "", ""],
    ],
    failures: [
      ...(ours.ms > peer.ms ? ["mtcli's step is slower than PyTorch's"] : []),
      ...(Math.abs(ours.last / peer.last - 1) > 0.01
        ? ["the two do not reach the same loss, so the steps differ"]
        : []),
    ],
  };
}
