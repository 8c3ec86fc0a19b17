import { ConfigError, InputError } from "../../core/errors.js";
import { hashOf } from "../../core/hash.js";
import { note, startTask } from "../../core/monitor.js";
import { toBatches } from "../../data/batches.js";
import { fingerprint } from "../../model/fingerprint.js";
import type { LanguageModel } from "../../model/language-model.js";
import { roleOf } from "../../model/sub-block.js";
import { partBytes } from "../../runtime/memory.js";
import { BATCH_TOKENS } from "../../runtime/stream.js";
import { givenConstraints, isTimed } from "../../search/constraints.js";
import { timeEnds, timePart } from "../../search/latency.js";
import { bypass } from "../bypass/mode.js";
import type { Mode, ModeContext, PlanContext } from "../mode.js";
import { pruningMemory } from "../prune/memory.js";
import { FLOAT_PRECISION, type PuzzletronConfig, puzzletronSchema } from "./config.js";
import { scoreEnds } from "./ends.js";
import { Judge } from "./exact.js";
import { type Blueprint, realize, structureOf } from "./realize.js";
import { agreementOf, type Scored, scoreLibrary, warnOfUnscored } from "./scoring.js";
import { Search, scenarioOf, type Timings } from "./search.js";
import type { Candidate, Size, Slot } from "./space.js";
import { planCoaching } from "./trained.js";

/** How many samples score the candidates, and as many again validate the solutions. Neither kind is fitted on. */
function heldOutCount({ scoring_tokens }: PuzzletronConfig, { trainingTokens, seqLen }: PlanContext): number {
  const available = Math.ceil(trainingTokens / seqLen);
  if (available >= 3) return Math.max(1, Math.min(Math.ceil(scoring_tokens / seqLen), Math.floor(available / 4)));
  throw new InputError(
    `puzzletron needs 3 samples or more, and the calibration text gives ${available}. Give more text, or a shorter data.seq_len.`,
  );
}

/** Each distinct shape is timed once, and the times are kept, so that a rerun solves the same problem. */
async function measure(
  model: LanguageModel,
  config: PuzzletronConfig,
  context: ModeContext,
): Promise<Timings | undefined> {
  if (!givenConstraints(config.constraints).some(([key]) => isTimed(key))) return undefined;
  const scenario = scenarioOf(model, config);
  const parts = new Search(model, config, context).candidates.flat().flatMap(({ part }) => part ?? []);
  const specs = new Map(parts.map(({ spec }) => [hashOf(spec), spec]));
  const stage = context.namedStage("latency", [...specs.keys()], model.head.spec, scenario);
  return stage.remember("timings", async () => {
    const advance = startTask(context, "Timing shapes", specs.size, "shapes");
    const timings: Timings = { ends: await timeEnds(context, model, scenario), parts: {} };
    for (const [key, spec] of specs) {
      timings.parts[key] = await timePart(context, model, spec, scenario);
      advance();
    }
    return timings;
  });
}

/** The errors of cutting and of rounding are taken to add up, the second in proportion to the weights that are left. */
function scoreOf({ size, precision, part }: Candidate, slot: Slot, scored: readonly Scored[]): number {
  const alone = (own: Size, at: string): number => {
    const variant = scored.find((other) => other.size === own && other.precision === at);
    return variant ? (variant.score ?? Number.NaN) : 0;
  };
  const left = part ? partBytes(part) / partBytes(slot.part) : 0;
  return alone(size, FLOAT_PRECISION) + left * alone(slot.sizes[0], precision);
}

export const puzzletron: Mode<PuzzletronConfig, Blueprint, LanguageModel> = {
  name: "puzzletron",
  schema: puzzletronSchema,
  sharedWork: (config) => ({ ...config, constraints: givenConstraints(config.constraints).map(([key]) => key) }),

  plan(model, config, context) {
    if (config.scoring === "estimate" && config.metric !== "kl_div") {
      throw new ConfigError(
        `The estimate is of kl_div only. For puzzletron.metric=${config.metric}, set puzzletron.scoring=exact.`,
      );
    }
    heldOutCount(config, context);
    const search = new Search(model, config, context);
    const budget = givenConstraints(config.constraints).map((pair) => pair.join(" "));
    const example = structureOf(model, search.blueprint(search.standIn()));
    if (config.bypass) planCoaching(model, config.bypass, context);
    const training = config.bypass && bypass.plan?.(example, config.bypass, context);
    const candidates = `${search.candidates.flat().length} ${training ? "bypass-trained " : ""}candidates`;
    return {
      model: example,
      summary: `${candidates} for ${search.slots.length} sub-blocks, within ${budget.join(", ")} (sizes below are an example)`,
      notes: search.notes,
      calibrates: true,
      memoryBytes: Math.max(pruningMemory(model, { importance: "gradient" }, context), training?.memoryBytes ?? 0),
    };
  },

  async apply(model, config, context) {
    const search = new Search(model, config, context, await measure(model, config, context));
    const { slots, candidates } = search;
    const count = heldOutCount(config, context);
    // A short window, if there is one, goes to the front, where it is fitted on rather than judged by.
    const pool = (await context.training()).toSorted((a, b) => a.length - b.length);
    const heldOut = pool.slice(-2 * count);
    const unfitted = new Set(heldOut.map((sample) => hashOf(sample)));
    const samples = (await context.calibration()).filter((sample) => !unfitted.has(hashOf(sample)));
    if (samples.length === 0) samples.push(pool[0]);
    const [fitting, scored, validation] = [samples, heldOut.slice(0, count), heldOut.slice(count)].map((own) =>
      toBatches(own, BATCH_TOKENS),
    );

    const rest = pool.slice(0, -2 * count);
    const within: ModeContext<LanguageModel> = {
      ...context,
      trainingTokens: rest.reduce((sum, { length }) => sum + length, 0),
      calibration: async () => samples,
      training: async () => rest,
    };

    const library = await scoreLibrary(model, slots, config, { fitting, scored }, within);
    warnOfUnscored(context, slots, library);
    const scores = candidates.map((own, slot) =>
      own.map((candidate) => scoreOf(candidate, slots[slot], library[slot])),
    );
    const examiner = new Judge(context, model, scored, context.memoryBudget / 2);
    const ends = await scoreEnds(model, search.endPrecisions, examiner, { metric: config.metric, scored }, within);
    await examiner.close();
    scores.push(ends);
    const solutions = await search.solutions(scores);

    const judge = new Judge(context, model, validation, context.memoryBudget / 2);
    const results: { model: LanguageModel; blueprint: Blueprint; kl: number }[] = [];
    for (const solution of solutions) {
      const blueprint = search.blueprint(solution);
      const built = await realize(model, blueprint, config.bypass, within);
      const stage = context.namedStage("validation", await fingerprint(model), await fingerprint(built), validation);
      const kl = (await stage.remember("kl", () => judge.model(built, "kl_div"))) ?? Number.POSITIVE_INFINITY;
      results.push({ model: built, blueprint, kl });
      note(context, `Solution ${results.length} of ${solutions.length}: KL ${kl.toPrecision(3)} on validation.`);
    }
    await judge.close();

    const kept = results.reduce((best, { kl }, index) => (kl < results[best].kl ? index : best), 0);
    const report = {
      costs: { teacher: search.teacher, result: search.costsOf(solutions[kept]) },
      budget: search.budget,
      solutions: solutions.map((solution, index) => ({
        estimated_kl:
          config.metric === "kl_div" ? solution.reduce((sum, choice, slot) => sum + scores[slot][choice], 0) : null,
        validation_kl: results[index].kl,
        costs: search.costsOf(solution),
        kept: index === kept,
      })),
      scores: slots.flatMap(({ layer, part }, slot) =>
        candidates[slot].map(({ size, precision }, i) => ({
          layer,
          kind: roleOf(part.spec),
          ...(size === "linear" ? { size: 0, linear: true } : { size }),
          precision,
          ...(["moe", "mamba"].includes(part.spec.kind) && { part: part.spec.kind }),
          score: scores[slot][i],
        })),
      ),
      ends: [...search.endPrecisions.keys()].map((precision, i) => ({ precision, score: ends[i] })),
      agreement: agreementOf(library.flat()),
    };
    return { model: results[kept].model, state: results[kept].blueprint, report };
  },

  restore: (model, _config, blueprint) =>
    blueprint.outline.layers.length === model.blocks.length ? structureOf(model, blueprint) : model,
};
