/** The embedding and the head are one more choice. There are few candidates, so each is scored exactly. */
import { startTask } from "../../core/monitor.js";
import type { Batch } from "../../data/batches.js";
import { fingerprint } from "../../model/fingerprint.js";
import type { LanguageModel } from "../../model/language-model.js";
import type { ModeContext } from "../mode.js";
import type { Judge } from "./exact.js";
import type { Precisions } from "./precisions.js";
import { quantized } from "./realize.js";

/** What each precision adds to the metric, with the blocks as they are. They are rounded to nearest, which is quick. */
export async function scoreEnds(
  model: LanguageModel,
  precisions: Precisions,
  judge: Judge,
  { metric, scored }: { metric: string; scored: readonly Batch[] },
  context: ModeContext<LanguageModel>,
): Promise<number[]> {
  if (precisions.size === 1) return [0];
  const stage = context.namedStage("ends", await fingerprint(model), [...precisions], metric, scored);
  const scores = await stage.remember("scores", async () => {
    const advance = startTask(context, "Scoring the embedding and the head", precisions.size, "precisions");
    const [baseline, found] = [await judge.model(model, metric), [] as (number | null)[]];
    for (const formats of precisions.values()) {
      const own = await quantized(
        model,
        formats,
        { ...context, onProgress: undefined },
        { algorithm: "rtn", scale_search: true },
      );
      found.push(own === model ? 0 : (await judge.model(own, metric)) - baseline);
      advance();
    }
    return found;
  });
  return scores.map((score) => score ?? Number.NaN);
}
