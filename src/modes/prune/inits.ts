/** Puzzle's initialisations, other than keeping the most important units. */
import type { AttentionSpec } from "../../model/sub-block.js";
import type { Random } from "../../tensor/random.js";
import { floats } from "../../tensor/tensor.js";
import { type Chooser, inputsOf } from "./chooser.js";
import type { PruneConfig } from "./config.js";
import type { Draft } from "./draft.js";

export const range = (count: number, first = 0): number[] => Array.from({ length: count }, (_, index) => first + index);

/** Normal values as large as those that they replace; biases become 0. */
function randomize(draft: Draft, layers: readonly string[], random: Random): void {
  for (const layer of layers) {
    draft.changeOutputs(layer, ({ shape, data }, name) => {
      const size = name.endsWith(".bias")
        ? 0
        : Math.sqrt(data.reduce((sum, value) => sum + value * value, 0) / data.length);
      return floats(
        shape,
        data.map(() => size * random.normal()),
      );
    });
  }
}

/** For `Truncate` and `Random`, which ask no importance. */
export function initFfn(draft: Draft, width: number, init: PruneConfig["ffn_init"], random: Random): void {
  draft.keepInner(range(width));
  if (init === "Random") randomize(draft, [...draft.readers, draft.writer], random);
}

/** Changes the number of KV heads and keeps every query head. Only `PruneKVHeads` calls for a chooser. */
export async function regroupKv(
  draft: Draft,
  { heads, kvHeads: before, headDim }: AttentionSpec,
  after: number,
  init: PruneConfig["kv_init"],
  random: Random,
  chooser: () => Promise<Chooser>,
): Promise<void> {
  const ratio = before / after;
  if (init === "PruneKVHeads") {
    const span = (heads / before) * headDim;
    const dropped = await (await chooser())({ span, units: range(before), count: before - after });
    const kept = range(before).filter((group) => !dropped.includes(group));
    // The dropped groups' query heads stay, to fill up the new groups, but are silenced.
    const { shape, data } = draft.weightOf(draft.writer);
    draft.set(
      `${draft.writer}.weight`,
      floats(
        shape,
        data.map((value, i) => (kept.includes(Math.floor((i % shape[1]) / span)) ? value : 0)),
      ),
    );
    draft.keepInner(
      inputsOf(
        kept.flatMap((group, i) => [group, ...dropped.slice(i * (ratio - 1), (i + 1) * (ratio - 1))]),
        span,
      ),
    );
    draft.setKvHeads(kept.map((group) => [group]));
    return;
  }
  draft.setKvHeads(
    range(after).map((head) => range(init === "AverageKV" ? ratio : 1, Math.floor((head * before) / after))),
  );
  if (init === "RandomKV") randomize(draft, draft.readers.slice(1), random);
  if (init === "RandomBlock") randomize(draft, [...draft.readers, draft.writer], random);
}
