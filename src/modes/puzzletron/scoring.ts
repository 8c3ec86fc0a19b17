/** One pass through the teacher, in which every variant is built, scored and dropped. It does not depend on the budget. */
import { floatsIn } from "../../backends/backend.js";
import { type Monitor, warn } from "../../core/monitor.js";
import { formatList } from "../../core/units.js";
import { type Batch, tokenCount } from "../../data/batches.js";
import { fingerprint } from "../../model/fingerprint.js";
import type { LanguageModel } from "../../model/language-model.js";
import { HIDDEN, OUTPUT, POSITIONS } from "../../model/sub-block.js";
import { streamBlocks } from "../../runtime/block-streaming.js";
import { positionsOf, Stream } from "../../runtime/stream.js";
import { loadWeights } from "../../runtime/weight-cache.js";
import { Random } from "../../tensor/random.js";
import type { Floats } from "../../tensor/tensor.js";
import type { ModeContext } from "../mode.js";
import type { PuzzletronConfig } from "./config.js";
import { dropGradients, type Gradients, outputGradients, summedCost } from "./estimate.js";
import { Judge } from "./exact.js";
import { buildVariants, type Variant, variantsOf } from "./library.js";
import type { Slot } from "./space.js";
import { coachFor } from "./trained.js";

export interface Scored extends Variant {
  /** What it adds to the metric, alone in the teacher. Null where that is not finite. */
  score: number | null;
  /** The KL that it really adds, for the few estimates that are checked. */
  exact?: number | null;
}

/** Gives the scores of each slot's variants. They are fitted on `fitting`, and scored on other batches. */
export async function scoreLibrary(
  model: LanguageModel,
  slots: readonly Slot[],
  { scoring, metric, checked_candidates, bypass }: PuzzletronConfig,
  { fitting, scored }: Record<"fitting" | "scored", readonly Batch[]>,
  context: ModeContext,
): Promise<Scored[][]> {
  const { backend, seed, memoryBudget } = context;
  const exact = scoring === "exact";
  const space = slots.map(({ sizes, formats }) => [sizes, [...formats]]);
  const coach = bypass && (await coachFor(model, bypass, context));
  const stage = context.namedStage(
    "library",
    await fingerprint(model),
    space,
    exact ? metric : checked_candidates,
    fitting,
    scored,
    seed,
    ...(coach ? [bypass, coach.batches] : []),
  );
  const every = slots.flatMap((slot, index) => variantsOf(slot).map((_, variant) => `${index} ${variant}`));
  const checked = new Set(new Random(seed, "checked candidates").shuffled(every).slice(0, checked_candidates));
  const tokens = tokenCount(scored);
  const judge = new Judge(context, model, scored, memoryBudget / 2);
  let gradients: Gradients | undefined;
  let baseline: number | undefined;

  const done = await streamBlocks(context, stage, {
    title: "Scoring candidates",
    blocks: model.blocks,
    streams: [fitting, scored, ...(coach ? [coach.batches] : [])].map((batches) =>
      Stream.source(model.embedding, batches),
    ),
    async prepare() {
      if (exact) baseline = await judge.model(model, metric);
      else gradients = await outputGradients(context, stage, model, scored, seed, memoryBudget / 2);
    },
    async pass(_, streams, layer) {
      const parts = slots.flatMap((slot) => (slot.layer === layer ? slot.part : []));
      for (const own of streams) await own.advanceThrough(parts);
    },
    async rewrite(block, streams, layer) {
      const [fitStream, stream, trainingStream] = streams;
      const report: Scored[][] = [];
      for (const [index, slot] of slots.entries()) {
        if (slot.layer !== layer) continue;
        const { part } = slot;
        const teacher = { graph: part.graph, weights: await loadWeights(part.weights) };
        const [variants, scores]: [Variant[], Scored[]] = [variantsOf(slot), []];
        for await (let built of buildVariants(backend, slot, { ...teacher, stream: fitStream })) {
          const id = `${index} ${scores.length}`;
          if (built && coach)
            built = await coach.train(built, slot, { ...teacher, stream: trainingStream }, stage, every.indexOf(id));
          const variant = built && { graph: built.graph, weights: await loadWeights(built.weights) };
          const output = async (batch: number): Promise<Floats> => {
            const hidden = await stream.hidden(batch).read();
            const feeds = { ...variant?.weights, [HIDDEN]: hidden, [POSITIONS]: positionsOf(scored[batch]) };
            return variant ? floatsIn(await backend.run(variant.graph, feeds), OUTPUT) : hidden;
          };
          let score = baseline === undefined ? 0 : (await judge.replacement(part, output, metric)) - baseline;
          if (gradients) {
            for (const batch of scored.keys()) {
              const wanted = await stream.value(batch, teacher, OUTPUT);
              score += (await summedCost(backend, await gradients(index, batch), await output(batch), wanted)) / tokens;
            }
          }
          const checks = !exact && checked.has(id);
          scores.push({
            ...variants[scores.length],
            score,
            exact: checks ? await judge.replacement(part, output, "kl_div") : undefined,
          });
        }
        await fitStream.forget();
        for (const own of streams) await own.advance(teacher);
        report.push(scores);
      }
      return { block, report };
    },
  });
  await judge.close();
  await dropGradients(stage, scored);
  return done.flatMap(({ report }) => report);
}

/** The search never takes a variant with no score, which would otherwise hide that its numbers blew up. */
export function warnOfUnscored(
  monitor: Monitor,
  slots: readonly Slot[],
  library: readonly (readonly Scored[])[],
): void {
  const names = slots
    .filter((_, slot) => library[slot].some(({ score }) => score === null))
    .map(({ prefix, part }) => prefix + part.spec.kind);
  if (names.length === 0) return;
  warn(
    monitor,
    `Some candidates for ${formatList(names)} give Inf or NaN, and are left out of the search. ` +
      "They have no score in report.json.",
  );
}

export interface Agreement {
  candidates: number;
  /** The correlation of their ranks by estimate and by exact KL. */
  spearman: number;
  /** The median of estimate ÷ exact. */
  ratio: number;
}

/** Null with fewer than three checked candidates. */
export function agreementOf(scores: readonly Scored[]): Agreement | null {
  const pairs = scores.flatMap(({ score, exact }) => (score && exact && exact > 0 ? [[score, exact]] : []));
  const count = pairs.length;
  if (count < 3) return null;
  const rank = (pair: number[], side: number): number => pairs.filter((other) => other[side] < pair[side]).length;
  const distance = pairs.reduce((sum, pair) => sum + (rank(pair, 0) - rank(pair, 1)) ** 2, 0);
  const ratios = pairs.map(([estimate, exact]) => estimate / exact).sort((a, b) => a - b);
  return { candidates: count, spearman: 1 - (6 * distance) / (count * (count * count - 1)), ratio: ratios[count >> 1] };
}
