/** Drafting with EAGLE-3 and DFlash. */
import { type Backend, floatsIn, type Values } from "../../backends/backend.js";
import { multiply } from "../../linalg/multiply.js";
import { ANCHORS, EMBEDDED, STATES } from "../../model/drafts/builder.js";
import { blockOf, dflashBlock, dflashContext, memoryNames } from "../../model/drafts/dflash.js";
import { eagle3Step, FEATURE } from "../../model/drafts/eagle3.js";
import { type DflashSpec, type DraftModel, type Eagle3Spec, FUSION_WEIGHT } from "../../model/drafts/spec.js";
import { HIDDEN, OUTPUT, POSITIONS } from "../../model/sub-block.js";
import { argmaxRows } from "../../tensor/layout.js";
import { type Floats, int64s, type RowRange, rowRanges, rowsOf } from "../../tensor/tensor.js";
import { KvBuffer, KvCache, positionsFrom } from "../kv-cache.js";
import type { ModelRunner } from "../model-runner.js";
import { embed, loadWeights } from "../weight-cache.js";
import type { Draft } from "./draft.js";

/** A prompt goes through attention in pieces of this many rows. */
const PIECE_ROWS = 256;

const ONLY_ROW: RowRange = [0, 1];

interface Setting {
  backend: Backend;
  target: ModelRunner;
  weights: Values;
}

function eagle3(spec: Eagle3Spec, { backend, target, weights }: Setting): Draft["start"] {
  const graph = eagle3Step(spec);
  return () => {
    const cache = KvCache.empty(1, spec);
    let rows = 0;
    let last: Values = {};
    const step = async (features: Floats, tokens: readonly number[]): Promise<void> => {
      last = await backend.run(graph, {
        ...weights,
        [HIDDEN]: features,
        [EMBEDDED]: await embed(target.model.embedding, tokens),
        [POSITIONS]: positionsFrom([rows], tokens.length),
        ...cache.feeds(ONLY_ROW),
      });
      cache.store(ONLY_ROW, last, [rows]);
      rows += tokens.length;
    };
    return {
      async accept(tokens, states) {
        const paired = tokens.slice(tokens.length - states.shape[0]);
        const features = await multiply(backend, states, floatsIn(weights, FUSION_WEIGHT), { transposeB: true });
        for (const range of rowRanges(paired.length, PIECE_ROWS))
          await step(rowsOf(features, range), paired.slice(...range));
      },
      async draft(count) {
        const guesses: number[] = [];
        while (guesses.length < count) {
          if (guesses.length > 0) await step(floatsIn(last, FEATURE), guesses.slice(-1));
          const [row] = argmaxRows(floatsIn(last, OUTPUT));
          guesses.push(spec.vocabulary?.[row] ?? row);
        }
        return guesses;
      },
      rollBack(length) {
        rows = length - 1;
      },
    };
  };
}

function dflash(spec: DflashSpec, { backend, target, weights }: Setting): Draft["start"] {
  const [context, block] = [dflashContext(spec), dflashBlock(spec)];
  const names = Array.from({ length: spec.layers }, (_, layer) => memoryNames(layer)).flat();
  return () => {
    const caches = names.map((name) => [name, KvBuffer.empty(1, spec)] as const);
    let [rows, anchor] = [0, 0];
    return {
      async accept(tokens, states) {
        const [count] = states.shape;
        const added = await backend.run(context, {
          ...weights,
          [STATES]: states,
          [POSITIONS]: positionsFrom([rows], count),
        });
        for (const [name, cache] of caches) cache.write(0, [rows], floatsIn(added, name));
        rows += count;
        anchor = tokens[tokens.length - 1];
      },
      async draft(count) {
        const results = await backend.run(block, {
          ...weights,
          ...Object.fromEntries(caches.map(([name, cache]) => [name, cache.view(ONLY_ROW)])),
          [EMBEDDED]: await embed(target.model.embedding, blockOf(spec, anchor)),
          [ANCHORS]: int64s([1], [rows]),
        });
        const wanted = rowsOf(floatsIn(results, OUTPUT), [0, Math.min(count, spec.guesses)]);
        return argmaxRows(await target.unembed(wanted));
      },
    };
  };
}

export async function trainedDraft(
  { spec, weights }: DraftModel,
  target: ModelRunner,
  backend: Backend,
): Promise<Draft> {
  const setting = { backend, target, weights: await loadWeights(weights) };
  const start = spec.kind === "eagle3" ? eagle3(spec, setting) : dflash(spec, setting);
  return { taps: spec.taps, guesses: spec.guesses, start };
}
