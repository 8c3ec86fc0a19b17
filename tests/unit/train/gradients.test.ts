import { describe, expect, test } from "vitest";
import { floatsIn } from "../../../src/backends/backend.js";
import { toBatches } from "../../../src/data/batches.js";
import { readHfModel } from "../../../src/formats/hf/read.js";
import { gradientOf } from "../../../src/graph/autodiff.js";
import { buildGraph } from "../../../src/graph/builder.js";
import { EMBEDDING_WEIGHT, HEAD_WEIGHT, isTied, layerPrefix } from "../../../src/model/language-model.js";
import { positionsOf } from "../../../src/runtime/stream.js";
import { type Floats, floats } from "../../../src/tensor/tensor.js";
import { BLOCK_LOSSES, type BlockLoss, blockLoss } from "../../../src/train/losses.js";
import { nextToken, teacherLogits } from "../../../src/train/objectives.js";
import { TrainableModel } from "../../../src/train/trainable-model.js";
import { sharedEngine } from "../../support/engine.js";
import { dot } from "../../support/matrices.js";
import { maxDifference, range, sum } from "../../support/numbers.js";
import { HEAD_DIM, type Tensors } from "../../support/pruning.js";
import { referenceLogits } from "../../support/reference-llama.js";
import { valuesOf } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { randomFloats, writeTinyModel } from "../../support/tiny.js";

const engine = await sharedEngine();
const scratch = scratchFolders();

describe.each(BLOCK_LOSSES)("%s", (loss) => {
  const POOLED: Record<BlockLoss, number> = {
    normalized_mse_loss: 24,
    batched_normalized_mse_loss: 12,
    vectorwise_normalized_mse_loss: 4,
  };
  const graph = buildGraph((g) =>
    g.output("loss", blockLoss(g, loss, g.input("x"), g.input("target"), g.input("positions", { dtype: "int64" }))),
  );
  const x = randomFloats([6, 4]);
  const uneven = randomFloats([6, 4], 1).data.map((value, i) => value * (1 + i));

  test.each([
    ["uneven tokens", uneven],
    ["one sequence of zeros", uneven.map((value, i) => (i < 12 ? 0 : value))],
    ["zeros", new Float32Array(24)],
  ])("on a target of %s", async (_, target) => {
    const size = POOLED[loss];
    const ratios = range(24 / size).map((piece) => {
      const mean = (of: (i: number) => number) => sum(range(size).map((i) => of(piece * size + i) ** 2)) / size;
      const energy = mean((i) => target[i]);
      return mean((i) => x.data[i] - target[i]) / Math.max(1e-6, energy);
    });
    const feeds = { x, target: floats([6, 4], target), positions: positionsOf({ sequences: 2, length: 3 }) };
    const [found] = floatsIn(await engine.backend.run(graph, feeds), "loss").data;
    expect(found / (sum(ratios) / ratios.length)).toBeCloseTo(1, 5);
  });
});

const SHAPE = { hidden_size: 16, intermediate_size: 12, head_dim: HEAD_DIM, vocab_size: 20 };
const SEQUENCES = [
  [1, 7, 7, 3, 19],
  [1, 4, 7, 0, 2],
];
const batchOf = (sequences: number[][]) =>
  toBatches(
    sequences.map((ids) => Int32Array.from(ids)),
    100,
  )[0];

function logProbabilities(tensors: Tensors, ids: number[]): number[][] {
  return referenceLogits(tensors, ids, { headDim: HEAD_DIM, epsilon: 1e-5, theta: 10_000 }).map((row) => {
    const total = Math.log(sum(row.map(Math.exp)));
    return row.map((logit) => logit - total);
  });
}

/** By each weight's name in a checkpoint. */
async function gradientsOf(trainable: TrainableModel, tied: boolean): Promise<Tensors> {
  const gradients: Tensors = {};
  for (const group of trainable.groups) {
    const layer = [...trainable.blocks].find(([, unit]) => unit === group)?.[0];
    for (const { name } of group.parameters) {
      const own = tied && name === HEAD_WEIGHT ? EMBEDDING_WEIGHT : name;
      gradients[layer === undefined ? own : layerPrefix(layer) + own] = await group.bank.get(gradientOf(name));
    }
  }
  return gradients;
}

describe.each([
  ["a tied Llama", "nextToken", { tie_word_embeddings: true }],
  ["an untied Qwen2", "nextToken", { model_type: "qwen2" }],
  ["a tied Qwen3", "teacherLogits", { model_type: "qwen3", tie_word_embeddings: true }],
  ["an untied Llama", "teacherLogits", { attention_bias: true, mlp_bias: true }],
])("%s, trained on %s,", (_, kind, config) => {
  async function open() {
    const folder = await writeTinyModel(scratch(), { config: { ...SHAPE, ...config } });
    const other = await writeTinyModel(scratch(), { config: { ...SHAPE, hidden_size: 24 }, seed: 1 });
    const model = await readHfModel(folder);
    const objective = kind === "nextToken" ? nextToken : teacherLogits(engine, await readHfModel(other), 0);
    const start = async () => {
      const trainable = await TrainableModel.open(engine, model, objective, () => true);
      // A real head takes a vocabulary of a million to be cut this fine.
      const chunks = ({ ids }: { ids: Int32Array }) =>
        range(Math.ceil(ids.length / 4)).map((i) => [4 * i, Math.min(ids.length, 4 * i + 4)]);
      return Object.assign(trainable, { chunks }) as TrainableModel;
    };
    return { start, tied: isTied(model), tensors: await valuesOf(folder), teacher: await valuesOf(other) };
  }

  test("has the loss of a plain decoder, and the gradient of its finite differences", async () => {
    const { start, tied, tensors, teacher } = await open();
    const taught = SEQUENCES.map((ids) => logProbabilities(teacher, ids));
    const plainLoss = (weights: Tensors) =>
      sum(
        SEQUENCES.flatMap((ids, s) =>
          logProbabilities(weights, ids).map((logQ, t) =>
            kind === "nextToken"
              ? -(logQ[ids[t + 1]] ?? 0)
              : sum(taught[s][t].map((logP, id) => Math.exp(logP) * (logP - logQ[id]))),
          ),
        ),
      ) / 10;

    const trainable = await start();
    expect(await trainable.loss(batchOf(SEQUENCES))).toBeCloseTo(plainLoss(tensors), 4);
    expect(await trainable.accumulate(batchOf(SEQUENCES), 1)).toBeCloseTo(plainLoss(tensors), 4);
    const gradients = await gradientsOf(trainable, tied);
    expect(Object.keys(gradients).sort()).toEqual(Object.keys(tensors).sort());
    for (const [name, { shape, data }] of Object.entries(tensors)) {
      const direction = randomFloats([...shape], 5).data;
      const lossAt = (step: number) => {
        const moved = Float64Array.from(data, (value, i) => value + step * direction[i]);
        return plainLoss({ ...tensors, [name]: { shape, data: moved } as unknown as Floats });
      };
      expect(dot(gradients[name].data, direction), name).toBeCloseTo((lossAt(1e-5) - lossAt(-1e-5)) / 2e-5, 4);
    }
  });

  test("accumulates two batches to the gradient of one that holds both", async () => {
    const { start, tied } = await open();
    const [whole, halves] = [await start(), await start()];
    await whole.accumulate(batchOf(SEQUENCES), 1);
    for (const ids of SEQUENCES) await halves.accumulate(batchOf([ids]), 0.5);
    const found = await gradientsOf(halves, tied);
    for (const [name, { data }] of Object.entries(await gradientsOf(whole, tied)))
      expect(maxDifference(found[name].data, data), name).toBeLessThan(1e-5);
  });
});
