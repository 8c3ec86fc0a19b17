/** Drafting with EAGLE-3 and DFlash. */
import { type Backend, floatsIn, type Values } from "../../backends/backend.js";
import { multiply } from "../../linalg/multiply.js";
import { ANCHORS, EMBEDDED, STATES } from "../../model/drafts/builder.js";
import { blockOf, dflashBlock, dflashContext, memoryNames } from "../../model/drafts/dflash.js";
import { eagle3Step, FEATURE } from "../../model/drafts/eagle3.js";
import { type DflashSpec, type DraftModel, type Eagle3Spec, FUSION_WEIGHT } from "../../model/drafts/spec.js";
import { HIDDEN, OUTPUT, POSITIONS } from "../../model/sub-block.js";
import { type Floats, int64s, rowRanges, rowsOf, type Tensor } from "../../tensor/tensor.js";
import { greedy } from "../generate.js";
import { KvBuffer } from "../kv-cache.js";
import type { ModelRunner } from "../model-runner.js";
import { embed, loadWeights } from "../weight-cache.js";
import type { Draft } from "./draft.js";

/** A prompt goes through attention in pieces of this many rows. */
const PIECE_ROWS = 256;

interface Setting {
  backend: Backend;
  target: ModelRunner;
  weights: Values;
}

function positionsFrom(start: number, count: number): Tensor {
  return int64s(
    [1, count],
    Array.from({ length: count }, (_, offset) => start + offset),
  );
}

function eagle3(spec: Eagle3Spec, { backend, target, weights }: Setting): Draft["start"] {
  const graph = eagle3Step(spec);
  return () => {
    const [keys, values] = [new KvBuffer(1, spec), new KvBuffer(1, spec)];
    let rows = 0;
    let last: Values = {};
    const step = async (features: Floats, tokens: readonly number[]): Promise<void> => {
      last = await backend.run(graph, {
        ...weights,
        [HIDDEN]: features,
        [EMBEDDED]: await embed(target.model.embedding, tokens),
        [POSITIONS]: positionsFrom(rows, tokens.length),
        past_keys: keys.view([0, 1]),
        past_values: values.view([0, 1]),
      });
      keys.write(0, [rows], floatsIn(last, "new_keys"));
      values.write(0, [rows], floatsIn(last, "new_values"));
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
          const [row] = await greedy(floatsIn(last, OUTPUT), 0);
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
    const caches = names.map((name) => [name, new KvBuffer(1, spec)] as const);
    let [rows, anchor] = [0, 0];
    return {
      async accept(tokens, states) {
        const [count] = states.shape;
        const added = await backend.run(context, {
          ...weights,
          [STATES]: states,
          [POSITIONS]: positionsFrom(rows, count),
        });
        for (const [name, cache] of caches) cache.write(0, [rows], floatsIn(added, name));
        rows += count;
        anchor = tokens[tokens.length - 1];
      },
      async draft(count) {
        const results = await backend.run(block, {
          ...weights,
          ...Object.fromEntries(caches.map(([name, cache]) => [name, cache.view([0, 1])])),
          [EMBEDDED]: await embed(target.model.embedding, blockOf(spec, anchor)),
          [ANCHORS]: int64s([1], [rows]),
        });
        return greedy(await target.unembed(rowsOf(floatsIn(results, OUTPUT), [0, Math.min(count, spec.guesses)])), 0);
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
