/** What the target computes on each sample: worked out whenever it is needed, or dumped once. */
import { hashOf } from "../../core/hash.js";
import { type Monitor, startTask } from "../../core/monitor.js";
import type { MaskedSample } from "../../data/conversation.js";
import type { FileTensor } from "../../formats/safetensors.js";
import type { ModelRunner } from "../../runtime/model-runner.js";
import type { Stage } from "../../runtime/stage.js";
import { narrow, widen } from "../../tensor/float-formats.js";
import { submatrix } from "../../tensor/layout.js";
import { type FloatDType, type Floats, int64s, rowRanges, sourceOf, type Tensor } from "../../tensor/tensor.js";

export interface TargetStates {
  /** `[tokens, taps × hiddenSize]` */
  tapped: Floats;
  /** The input of the target's `lm_head`. */
  final: Floats;
}

export type StatesOf = (sample: number) => Promise<TargetStates>;

const SHARD_SAMPLES = 32;

/** Rounded as in a dump, so that both ways train the same draft. */
async function compute(
  runner: ModelRunner,
  ids: readonly number[],
  taps: readonly number[],
): Promise<Tensor<FloatDType>[]> {
  const { blocks, head } = runner.model;
  const { states } = await runner.decode(1).trace(ids, 0, [...taps, blocks.length]);
  const cut = taps.length * head.spec.hiddenSize;
  const final = await runner.normalize(submatrix(states, [0, ids.length], [cut, states.shape[1]]));
  return [submatrix(states, [0, ids.length], [0, cut]), final].map((own) => narrow(own, "bfloat16"));
}

export function onlineStates(runner: ModelRunner, samples: readonly MaskedSample[], taps: readonly number[]): StatesOf {
  return async (sample) => {
    const [tapped, final] = (await compute(runner, samples[sample].ids, taps)).map((tensor) => widen(tensor));
    return { tapped, final };
  };
}

/** A shard is named after its samples, so a run with other settings reuses those that it has in common. */
export async function dumpedStates(
  runner: ModelRunner,
  samples: readonly MaskedSample[],
  taps: readonly number[],
  stage: Stage,
  monitor: Monitor,
): Promise<StatesOf> {
  const advance = startTask(monitor, "Dumping hidden states", samples.length, "samples");
  const shards: ReadonlyMap<string, FileTensor>[] = [];
  for (const range of rowRanges(samples.length, SHARD_SAMPLES)) {
    const members = samples.slice(...range);
    const name = `states-${hashOf(members).slice(0, 20)}`;
    let saved = await stage.load(name);
    if (saved) advance(members.length);
    else {
      const tensors: Record<string, Tensor> = {};
      for (const [index, { ids, mask }] of members.entries()) {
        [tensors[`${index}.aux_hidden_states`], tensors[`${index}.hidden_states`]] = await compute(runner, ids, taps);
        tensors[`${index}.input_ids`] = int64s([ids.length], ids);
        tensors[`${index}.loss_mask`] = int64s([ids.length], mask);
        advance();
      }
      const sources = Object.entries(tensors).map(([key, tensor]) => [key, sourceOf(tensor)] as const);
      saved = await stage.save(name, { taps }, sources);
    }
    shards.push(saved.tensors);
  }
  return async (sample) => {
    const read = async (key: string): Promise<Floats> => {
      const tensor = shards[Math.floor(sample / SHARD_SAMPLES)].get(`${sample % SHARD_SAMPLES}.${key}`) as FileTensor;
      return widen((await tensor.read()) as Tensor<FloatDType>);
    };
    return { tapped: await read("aux_hidden_states"), final: await read("hidden_states") };
  };
}
