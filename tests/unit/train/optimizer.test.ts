import { describe, expect, test, vi } from "vitest";
import { gradientOf } from "../../../src/graph/autodiff.js";
import { Bank } from "../../../src/runtime/bank.js";
import { Stage } from "../../../src/runtime/stage.js";
import { floats } from "../../../src/tensor/tensor.js";
import { type TrainingSettings, train } from "../../../src/train/loop.js";
import { Optimizer, type OptimizerSettings } from "../../../src/train/optimizer.js";
import { epochOrder } from "../../../src/train/order.js";
import { rateAt } from "../../../src/train/schedule.js";
import { sharedEngine } from "../../support/engine.js";
import { maxDifference, range, sum } from "../../support/numbers.js";
import { scratchFolders } from "../../support/scratch.js";
import { randomFloats } from "../../support/tiny.js";

const engine = await sharedEngine();
const scratch = scratchFolders();
const PLAIN: OptimizerSettings = {
  optimizer: "adamw",
  learningRate: 0.1,
  autoScale: 1,
  betas: [0.9, 0.95],
  weightDecay: 0,
  clip: null,
};

describe("the schedule", () => {
  test("rises to its peak, and falls along a cosine to the floor at the last step", () => {
    const rates = [1, 5, 10, 55, 110, 210].map((step) => rateAt({ steps: 210, warmup: 10 / 210 }, step));
    const wanted = [0.1, 0.5, 1, 1e-5 + ((1 - 1e-5) * (1 + Math.cos(0.225 * Math.PI))) / 2, 0.500005, 1e-5];
    expect(maxDifference(rates, wanted)).toBeLessThan(1e-12);
  });

  test.each([
    [1, 0.05],
    [1, 0],
    [4, 1],
  ])("is constant when %i steps are all warm-up (ratio %f)", (steps, warmup) => {
    for (const step of range(steps)) expect(rateAt({ steps, warmup }, step + 1)).toBe(1);
  });
});

test("epochOrder shuffles each epoch anew, and depends on the place alone", () => {
  const order = range(36).map(epochOrder(12, 0, "a"));
  const epochs = range(3).map((epoch) => order.slice(12 * epoch, 12 * epoch + 12));
  for (const epoch of epochs) expect(epoch.toSorted((a, b) => a - b)).toEqual(range(12));
  expect(new Set([range(12), ...epochs].map(String)).size).toBe(4);
  expect(
    range(36)
      .reverse()
      .map(epochOrder(12, 0, "a")),
  ).toEqual(order.toReversed());
  expect(range(36).map(epochOrder(12, 1, "a"))).not.toEqual(order);
  expect(range(36).map(epochOrder(12, 0, "b"))).not.toEqual(order);
});

test.each<Partial<OptimizerSettings>>([
  {},
  { weightDecay: 0.3, clip: 2 },
  { betas: [0, 0.5] },
  { learningRate: undefined, autoScale: 0.25 },
  { optimizer: "sgd" },
  { optimizer: "sgd", weightDecay: 0.3, clip: 2, betas: [0.5, 0] },
])("six steps with %j equal the textbook's", async (change) => {
  const settings = { ...PLAIN, ...change };
  const [beta1, beta2] = settings.betas;
  const naturalRates = [0.2, 0.04];
  const groups = naturalRates.map((rate) => ({
    bank: new Bank(engine.activations),
    parameters: [{ name: "w", rate, kind: "values" as const }],
  }));
  const values = [...randomFloats([10]).data];
  const deal = async (name: string, all: number[]) => {
    for (const [i, { bank }] of groups.entries())
      await bank.set(name, floats([5], Float32Array.from(all.slice(5 * i, 5 * i + 5))));
  };
  await deal("w", values);
  const optimizer = new Optimizer(engine.backend, settings, groups);
  const [first, second] = [values.map(() => 0), values.map(() => 0)];

  for (let step = 1; step <= 6; step++) {
    // Odd steps are past the clip, and even ones within it.
    const gradient = [...randomFloats([10], step, step % 2 ? 3 : 0.1).data];
    await deal(gradientOf("w"), gradient);
    const norm = Math.hypot(...gradient);
    expect(await optimizer.gradientNorm()).toBeCloseTo(norm, 4);
    await optimizer.update(step, 1 / step, norm);
    for (const i of values.keys()) {
      const g = gradient[i] * Math.min(1, (settings.clip ?? norm) / norm);
      const rate = (settings.learningRate ?? settings.autoScale * naturalRates[Math.floor(i / 5)]) / step;
      const adam = settings.optimizer === "adamw";
      first[i] = beta1 * first[i] + (adam ? 1 - beta1 : 1) * g;
      second[i] = beta2 * second[i] + (1 - beta2) * g * g;
      const direction = adam ? first[i] / (1 - beta1 ** step) / Math.sqrt(second[i] / (1 - beta2 ** step)) : first[i];
      values[i] = values[i] * (1 - rate * settings.weightDecay) - rate * direction;
    }
  }
  const found = await Promise.all(groups.map(({ bank }) => bank.get("w")));
  expect(maxDifference([...found[0].data, ...found[1].data], values)).toBeLessThan(1e-5);
  expect(groups[0].bank.has(gradientOf("w"))).toBe(false);
});

describe("the loop", () => {
  /** One value, which every batch pushes up by its place + 1. */
  async function run(
    validations: number[],
    change: Partial<TrainingSettings>,
    stage = new Stage(scratch(), {}),
    stopAt = -1,
  ) {
    const stop = new AbortController();
    const bank = new Bank(engine.activations);
    await bank.set("w", floats([1]));
    const value = async (name: string) => (bank.has(name) ? (await bank.get(name)).data[0] : 0);
    const course = {
      title: "the toy",
      key: "toy",
      groups: [{ bank, parameters: [{ name: "w", rate: 1, kind: "values" as const }] }],
      async accumulate(place: number, weight: number) {
        if (place === stopAt) stop.abort();
        stop.signal.throwIfAborted();
        const gradient = (await value(gradientOf("w"))) - weight * (place + 1);
        await bank.set(gradientOf("w"), floats([1], Float32Array.of(gradient)));
        return place;
      },
      validate: async () => validations.shift() as number,
    };
    const sgd = { ...PLAIN, optimizer: "sgd", learningRate: 1, betas: [0, 0] } as const;
    const settings = { ...sgd, steps: 5, warmup: 1, accumulation: 1, validateEvery: 2, ...change };
    return { ...(await train({ ...engine, signal: stop.signal }, stage, course, settings)), value: await value("w") };
  }

  test("averages the batches of a step, and runs and validates the last step", async () => {
    const { value, curve } = await run([9, 8, 7, 6], { accumulation: 2 });
    expect(value).toBe(sum(range(10).map((place) => place + 1)) / 2);
    expect(curve.map(({ step, training }) => [step, training])).toEqual([
      [0, null],
      [2, 1.5],
      [4, 5.5],
      [5, 8.5],
    ]);
  });

  test.each([
    [[9, 3, 7, 6], 2, 3],
    [[1, 3, 7, 1], 0, 0],
  ])("after the validations %j leaves the weights of step %i", async (validations, step, value) => {
    expect(await run(validations, {})).toMatchObject({ best: { step }, value });
  });

  test("goes on from its checkpoint after a full disk while the best weights were written", async () => {
    const stage = new Stage(scratch(), {});
    await expect(run([9, 8], {}, stage, 3)).rejects.toThrow(/abort/);
    vi.spyOn(stage, "save").mockImplementationOnce(async (name) => {
      await stage.remove(name);
      throw new Error("ENOSPC");
    });
    await expect(run([7], {}, stage)).rejects.toThrow("ENOSPC");
    const { curve, value } = await run([7, 10], {}, stage);
    expect(curve.map(({ validation }) => validation)).toEqual([9, 8, 7, 10]);
    expect(value).toBe(1 + 2 + 3 + 4);
  });

  test("does not blame the learning rate for a loss that was never finite", async () => {
    await expect(run([Number.NaN], {})).rejects.toThrow(/the toy is NaN before any training/);
    await expect(run([1, Number.POSITIVE_INFINITY], {})).rejects.toThrow(/Infinity at step 2.*lower learning_rate/);
  });
});
