import { readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, describe, expect, it } from "vitest";
import { openBackend } from "../../../src/backends/device.js";
import { readModelProto } from "../../../src/formats/onnx/import/file.js";
import {
  type CompressConfig,
  compress,
  InputError,
  inspect,
  type RunReport,
  readFloats,
  registerMode,
  restore,
  sweep,
  weightLike,
  weightsOf,
  withWeights,
} from "../../../src/index.js";
import { chooseGrid, Histogram } from "../../../src/modes/quantize/network/ranges.js";
import { Random } from "../../../src/tensor/random.js";
import { floats, int64s } from "../../../src/tensor/tensor.js";
import {
  type Net,
  runFile,
  smallCnn,
  smallEncoder,
  someImages,
  writeNetwork,
  writeNpz,
} from "../../support/networks.js";
import { digestsOf, failureOf, prepareRun, watchRun } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { randomFloats } from "../../support/tiny.js";

const scratch = scratchFolders();
const backend = await openBackend();
afterAll(() => backend.close());

function setUp(
  settings: CompressConfig,
  describe: (g: Net) => void = smallCnn,
  arrays: Parameters<typeof writeNpz>[1] = { x: someImages(400) },
) {
  const folder = scratch();
  const data = { calibration: writeNpz(join(folder, "data.npz"), arrays), samples: 64, evaluation_samples: 64 };
  return { model: writeNetwork(join(folder, "net.onnx"), describe), output: join(folder, "out"), data, ...settings };
}

function encoderRun(settings: CompressConfig) {
  const random = new Random(0);
  const tokens = (draw: () => number) => int64s([200, 6], Array.from({ length: 1200 }, draw));
  return setUp(settings, smallEncoder, {
    ids: tokens(() => random.integer(50)),
    mask: tokens(() => Number(random.integer(8) > 0)),
  });
}

const FASTNAS = { constraints: { flops: "50%" }, num_solutions: 1, scoring_samples: 32, channel_divisor: 4 };
const errorOf = ({ fidelity }: RunReport) => Number(fidelity?.onnx.outputs?.[0].relative_error);
const errorAfter = async (...args: Parameters<typeof setUp>) => errorOf(await compress(setUp(...args)));
const fileOf = ({ output }: { output: string }) => join(output, "onnx/model.onnx");
const operatorsOf = async (run: { output: string }) =>
  (await readModelProto(fileOf(run))).graph?.node.map(({ opType }) => opType);
// biome-ignore lint/suspicious/noExplicitAny: a mode's details are untyped JSON
const detailsOf = (report: RunReport, index = 0): any => report.modes[index].details;

describe("fastnas", () => {
  it.each(["mip", "binary"])("by %s search gives a file within both bounds, which restores", async (searcher) => {
    const run = setUp({
      fastnas: { ...FASTNAS, searcher, num_solutions: 2, constraints: { flops: "60%", params: 1500 } },
    });
    const report = await compress(run);
    const [before, after] = [await inspect(run.model), await inspect(join(run.output, "onnx"))];
    expect(after.network?.macs).toBeLessThanOrEqual(0.6 * Number(before.network?.macs));
    expect(report.result.parameters).toBeLessThanOrEqual(1500);
    const { solutions } = detailsOf(report);
    expect(solutions.find(({ kept }) => kept)).toMatchObject({
      flops: after.network?.macs,
      score: Math.max(...solutions.map(({ score }) => score)),
    });
    expect(report.notes.join()).toMatch(/flops: min .*centroid .*max .*can be met.*searches \d+ sub-networks/);
    expect(readFileSync(join(run.output, "report.html"), "utf8")).toMatch(/Sensitivity.*logits is frozen/s);
    expect((await restore(run.model, fileOf(run))).history).toHaveLength(1);
  });

  it("loses less with the refit than with recalibration alone", async () => {
    expect(await errorAfter({ fastnas: FASTNAS })).toBeLessThan(
      0.95 * (await errorAfter({ fastnas: { ...FASTNAS, refit: false } })),
    );
  });

  it("finds the channels that repeat others, and loses next to nothing", async () => {
    const doubled = (g: Net) => {
      const half = randomFloats([4, 3, 3, 3]).data;
      const twice = g.constant(floats([8, 3, 3, 3], Float32Array.of(...half, ...half.map((value) => 2 * value))));
      const x = g.relu(g.op("Conv", [g.feed("image", [1, 3, 8, 8]), twice], { strides: [2, 2] }));
      g.output(
        "map",
        g.op("ConvTranspose", [x, g.random([8, 2, 3, 3]), g.random([2])], { strides: [2, 2], pads: [1, 0, 0, 1] }),
      );
    };
    expect(await errorAfter({ fastnas: FASTNAS }, doubled)).toBeLessThan(0.02);
  });

  it("moves a batch norm's statistics with its input", async () => {
    const describe = (g: Net) => {
      const x = g.relu(g.conv(g.feed("image", ["batch", 3, 8, 8]), 3, 8));
      g.output("map", g.norm(g.op("Conv", [x, g.random([2, 8, 1, 1])]), 2));
    };
    const run = setUp({ fastnas: { ...FASTNAS, refit: false, constraints: { flops: "55%" } } }, describe);
    await compress(run);
    const pixels = someImages(200, 5).data;
    const image = floats(
      [200, 3, 8, 8],
      Float32Array.from(
        pixels,
        (_, i) => pixels[192 * Math.floor(i / 192) + 3 * (i % 64) + (Math.floor(i / 64) % 3)] / 255,
      ),
    );
    const [before, after] = await Promise.all(
      [run.model, fileOf(run)].map(
        async (file) =>
          (await runFile(backend, file, { image })).map.data.filter((_, i) => i % 128 < 64).reduce((a, b) => a + b) /
          12800,
      ),
    );
    expect(Math.abs(before)).toBeGreaterThan(0.3);
    expect(after).toBeCloseTo(before, 1);
  });

  it("measures the sensitivity once for all bounds, and then gives what a fresh run gives", async () => {
    const [run, fresh] = ["70%", "40%"].map((flops) =>
      setUp({ fastnas: { ...FASTNAS, constraints: { flops } }, fidelity: null }),
    );
    expect((await watchRun(run)).tasks).toContain("Measuring sensitivity");
    expect((await watchRun({ ...run, fastnas: fresh.fastnas })).tasks).toEqual([
      "Checking weights",
      "Refitting",
      "Writing onnx",
    ]);
    await compress(fresh);
    expect(digestsOf(join(run.output, "onnx"))).toEqual(digestsOf(join(fresh.output, "onnx")));
  });

  it("goes by a user's score", async () => {
    const branches = (g: Net) => {
      const image = g.feed("image", ["batch", 3, 8, 8]);
      for (const name of ["left", "right"])
        g.output(name, g.conv(g.relu(g.conv(image, 3, 16, { name: `${name}/inner` })), 16, 2));
    };
    for (const [needed, widths] of [
      ["left", [16, 4]],
      ["right", [4, 16]],
    ] as const) {
      const run = setUp({ fastnas: { ...FASTNAS, constraints: { flops: "63%" } }, fidelity: null }, branches);
      const image = randomFloats([2, 3, 8, 8]);
      const wanted = (await runFile(backend, run.model, { image }))[needed].data;
      const score = async (model) =>
        -(await model.run({ image }))[needed].data.reduce((sum, value, i) => sum + (value - wanted[i]) ** 2, 0);
      expect(detailsOf(await compress(run, { score })).dimensions.map(({ chosen }) => chosen)).toEqual(widths);
    }
  });

  it("refuses a score of the original that no other can be compared with", async () => {
    const run = compress(setUp({ fastnas: FASTNAS }), { score: () => Number.NaN });
    await expect(run).rejects.toThrow(/gave NaN for the original/);
  });

  it("crops kernels where a rule allows it", async () => {
    const rules = { Conv: { channels_ratio: [1], kernel_size: [1] } };
    const report = await compress(setUp({ fastnas: { ...FASTNAS, rules } }));
    expect(report.network?.layers.map(({ after }) => after.kernel.join("×"))).toContain("1×1");
    expect(errorOf(report)).toBeLessThan(0.3);
  });

  it("prunes an encoder's FFN", async () => {
    const report = await compress(encoderRun({ fastnas: { ...FASTNAS, constraints: { params: "90%" } } }));
    expect(
      report.network?.layers.filter(({ before, after }) => after.macs < before.macs).map(({ after }) => after.name),
    ).toEqual(["up", "down"]);
    expect(errorOf(report)).toBeLessThan(0.2);
  });
});

describe("training", () => {
  const rough = { ...FASTNAS, refit: false };

  it.each([
    ["bypass", { training_tokens: 1500, micro_batch_size: 16 }],
    ["distill", { epochs: 6, micro_batch_size: 16, augment: ["flip"] }],
  ])("%s brings a pruned network closer, also from a saved one", async (mode, settings) => {
    const pruned = setUp({ fastnas: rough });
    const before = await compress(pruned);
    const report = await compress({
      model: fileOf(pruned),
      teacher: pruned.model,
      output: scratch(),
      data: pruned.data,
      [mode]: settings,
    });
    expect(report.fidelity?.onnx.overall.kl.mean).toBeLessThan(0.7 * Number(before.fidelity?.onnx.overall.kl.mean));
  });

  it("goes through int8 rounding and a fixed batch size", async () => {
    const settings = {
      modes: ["fastnas", "quantize", "distill"],
      fastnas: rough,
      quantize: { scheme: "w8a8" },
      distill: { training_tokens: 600, validation_samples: 48, grad_accumulation_steps: 2 },
    };
    const run = setUp(settings, (g) => smallCnn(g, 3));
    const { before, after } = detailsOf(await compress(run), 2);
    expect(after).toBeLessThan(before);
    expect(await operatorsOf(run)).toContain("QuantizeLinear");
  });

  it("goes through an encoder", async () => {
    const settings = {
      modes: ["fastnas", "bypass", "distill"],
      fastnas: { ...rough, constraints: { params: "80%" } },
      bypass: { epochs: 4 },
      distill: { epochs: 2 },
    };
    const { blocks } = detailsOf(await compress(encoderRun(settings)), 1);
    expect(blocks[1].after).toBeLessThan(0.8 * blocks[1].before);
  });

  it("resumes to the same bytes", async () => {
    const [run, fresh] = [0, 1].map(() =>
      setUp({
        modes: ["fastnas", "distill"],
        fastnas: FASTNAS,
        distill: { training_tokens: 320, micro_batch_size: 16 },
        fidelity: null,
      }),
    );
    for (const task of ["Refitting", "Distilling"]) {
      const stop = new AbortController();
      const onProgress = (event) => event.task === task && event.done === 2 && stop.abort();
      await expect(compress(run, { signal: stop.signal, onProgress })).rejects.toThrow(/abort/i);
    }
    expect((await watchRun(run)).notes.join()).toMatch(/Resuming the distillation/);
    await compress(fresh);
    expect(digestsOf(join(run.output, "onnx"))).toEqual(digestsOf(join(fresh.output, "onnx")));
  });
});

describe("w8a8", () => {
  it.each([{ calibrator: "minmax" }, { calibrator: "percentile" }, { activation_type: "int8" }])(
    "with %j is close, with its norms folded",
    async (settings) => {
      const run = setUp({ quantize: { scheme: "w8a8", ...settings } });
      expect(await compress(run).then(errorOf)).toSatisfy((error) => error > 1e-4 && error < 0.02);
      expect(await operatorsOf(run)).not.toContain("BatchNormalization");
      expect(Object.keys((await inspect(fileOf(run))).encodings)).toContain("int8");
    },
  );

  it("is closer with bias correction", async () => {
    const [on, off] = [true, false].map((bias_correction) => ({ quantize: { scheme: "w8a8", bias_correction } }));
    expect(await errorAfter(on)).toBeLessThan(0.8 * (await errorAfter(off)));
  });

  it("keeps a bias of 3 beside weights near 1e-8, and a channel of zeros", async () => {
    const describe = (g: Net) => {
      const weight = randomFloats([3, 3, 1, 1]);
      weight.data.fill(1e-8, 0, 3).fill(0, 3, 6);
      g.output("map", g.op("Conv", [g.feed("image", ["batch", 3, 8, 8]), g.constant(weight), g.float([3, 0, 0])]));
    };
    const run = setUp({ quantize: { scheme: "w8a8" }, fidelity: null }, describe);
    await compress(run);
    const { data } = (
      await runFile(backend, fileOf(run), { image: floats([1, 3, 8, 8], new Float32Array(192).fill(0.5)) })
    ).map;
    expect(data[0]).toBeCloseTo(3, 1);
    expect(data[64]).toBe(0);
  });

  it("leaves ignored layers in floats", async () => {
    const { network } = await compress(setUp({ quantize: { scheme: "w8a8", ignore: ["block/*", "logits"] } }));
    expect(network?.layers.filter(({ after }) => after.format !== "float32").map(({ after }) => after.name)).toEqual([
      "stem",
      "last",
    ]);
  });

  it("does not lose a NaN among the values that follow it", () => {
    const histogram = new Histogram();
    histogram.add(Float32Array.of(5, Number.NaN, 1));
    expect(histogram.high).toBeNaN();
  });

  it("clips a lone outlier by percentile and by MSE, but not by min-max", () => {
    const histogram = new Histogram();
    for (let seed = 0; seed < 20; seed++) histogram.add(randomFloats([50_000], seed).data.map(Math.abs));
    histogram.add(Float32Array.of(100));
    const top = (method) => 255 * chooseGrid(histogram, { method, percentile: 99, signed: false }).scale;
    expect(top("minmax")).toBeCloseTo(100, 3);
    expect(top("percentile")).toBeCloseTo(2.58, 1);
    // 1e6 × (top / 255)² / 12 + (100 − top)² is least at 43.8.
    expect(top("mse")).toBeCloseTo(45, 3);
  });
});

it("quantizes an encoder's weights to MatMulNBits, closer by GPTQ than by rounding", async () => {
  const [gptq, rtn] = ["gptq", "rtn"].map((algorithm) => encoderRun({ quantize: { scheme: "w4a16", algorithm } }));
  const errors = [errorOf(await compress(gptq)), errorOf(await compress(rtn))];
  expect(errors[0]).toBeLessThan(0.85 * errors[1]);
  expect(errors[1]).toBeLessThan(0.2);
  expect((await operatorsOf(gptq))?.filter((op) => op === "MatMulNBits")).toHaveLength(6);
});

describe("models of other forms", () => {
  const MODES = {
    modes: ["fastnas", "quantize", "distill"],
    fastnas: { ...FASTNAS, constraints: { flops: "80%" } },
    quantize: { scheme: "w8a8" },
    distill: { training_tokens: 64, validation_samples: 8 },
  };
  const mlp = (g: Net, x: string, outputs: number) => g.dense(g.relu(g.dense(x, 4, 32)), 32, outputs);

  it("whose first axis is no batch take one example at a time", async () => {
    const describe = (g: Net) =>
      g.output("y", g.op("Mul", [mlp(g, g.feed("x", [5, "batch", 4]), 3), g.feed("gain", [])]));
    const report = await compress(
      setUp(MODES, describe, { x: randomFloats([150, 5, 4]), gain: randomFloats([150], 1) }),
    );
    expect(report.network?.macs.before).toBe(5 * (4 * 32 + 32 * 3));
    expect(errorOf(report)).toBeLessThan(0.15);
  });

  it("with one value near 0 for a result are still trained steadily", async () => {
    const report = await compress(
      setUp(MODES, (g) => g.output("y", mlp(g, g.feed("x", [1, 4]), 1)), {
        x: randomFloats([200, 4]),
        y: randomFloats([200]),
      }),
    );
    expect(Math.max(...detailsOf(report, 2).curve.map(({ training }) => training))).toBeLessThan(0.1);
    expect(report.fidelity?.onnx.accuracy).toBeUndefined();
  });

  it("that pick their results go by the scores that they pick from", async () => {
    const describe = (g: Net) => {
      const scores = g.op("Reshape", [mlp(g, g.feed("x", ["n", 4]), 16), g.int([-1])]);
      g.output("found", g.op("Compress", [scores, g.op("Greater", [scores, g.float(0)])]));
    };
    const report = await compress(setUp(MODES, describe, { x: randomFloats([200, 4]) }));
    expect(detailsOf(report, 2).before).toBeLessThan(0.05);
    expect(report.fidelity?.onnx.outputs?.[0].other_shape).toBe(1);
  });

  it("with a shared weight say that it is left alone", async () => {
    const describe = (g: Net) => {
      const weight = g.random([4, 4]);
      g.output(
        "y",
        mlp(g, g.op("MatMul", [g.op("MatMul", [g.feed("x", ["n", 4]), weight], {}, "once"), weight], {}, "twice"), 2),
      );
    };
    const { notes } = await compress(setUp({ quantize: MODES.quantize }, describe, { x: randomFloats([100, 4]) }));
    expect(notes[0]).toMatch(/once, twice can be neither pruned nor quantized.*shares/);
  });

  it("in float16 are checked on images", async () => {
    const describe = (g: Net) => g.output("y", g.op("Cast", [g.feed("image", ["n", 3, 8, 8], "float16")], { to: 1 }));
    expect(await errorAfter({ modes: [] }, describe)).toBe(0);
  });
});

it("reports the accuracy on labels, and gates on the KL", async () => {
  const constant = (g: Net) =>
    g.output(
      "scores",
      g.op("Softmax", [g.op("Gemm", [g.feed("x", ["n", 2]), g.constant(floats([2, 2], Float32Array.of(1, 0, 0, 1)))])]),
    );
  const x = floats([4, 2], Float32Array.of(1, 0, 0, 1, 0.3, 0.2, 2, 0));
  const run = setUp({ quantize: { scheme: "w8a8" }, fidelity: { max_kl: 1e-12 } }, constant, {
    x,
    labels: int64s([4], [0, 1, 1, 0]),
  });
  const error = await failureOf(
    compress({
      ...run,
      data: { calibration: writeNpz(join(scratch(), "own.npz"), { x }), evaluation: run.data.calibration },
    }),
  );
  expect(error).toMatchObject({
    name: "FidelityGateError",
    report: { fidelity: { onnx: { accuracy: { base: 0.75, candidate: 0.75, n: 4 } } } },
  });
});

it("serves a sweep and a user's own mode", async () => {
  registerMode({
    name: "halve",
    async apply(model) {
      const [name, weight] = [...weightsOf(model)][0];
      return {
        model: withWeights(
          model,
          new Map([
            [
              name,
              weightLike(
                weight,
                (await readFloats(weight)).data.map((value) => value / 2),
              ),
            ],
          ]),
        ),
      };
    },
  });
  expect(await errorAfter({ modes: ["halve"] })).toBeGreaterThan(0.05);
  const { points } = await sweep(
    setUp({ fastnas: FASTNAS, sweep: { grid: { "fastnas.constraints.flops": ["1%", "40%", "80%"] } } }),
  );
  expect(points.map(({ status }) => status)).toEqual(["infeasible", "done", "done"]);
  expect(points[1].macs).toBeLessThan(Number(points[2].macs));
});

describe("refusals, before any work", () => {
  const withLrn = (g: Net) => g.classify(g.op("LRN", [g.conv(g.feed("image", [1, 3, 8, 8]), 3, 8)], { size: 3 }), 8);

  it.each<[CompressConfig, RegExp, ((g: Net) => void)?]>([
    [{ prune: { ffn_size: 3 } }, /does not work on an imported ONNX model. Use fastnas/],
    [{ modes: ["fastnas"] }, /needs a bound/],
    [{ fastnas: FASTNAS, data: {} }, /Set data.calibration/],
    [{ fastnas: { ...FASTNAS, score: "accuracy" } }, /labels/],
    [{ modes: [], export: ["hf"] }, /export=\[onnx\]/],
    [{ modes: [], data: { seq_len: 8 } }, /for language models/],
    [{ modes: ["quantize", "fastnas"] }, /cannot come after quantize/],
    [{ quantize: { scheme: "w8a8", ignore: ["stam"] } }, /Did you mean stem/],
    [{ modes: ["distill"] }, /Put fastnas or quantize before it/],
    [
      { modes: ["quantize", "distill"], quantize: { scheme: "w8a8" } },
      /no gradient for the operator LRN.*keys_to_learn/,
      withLrn,
    ],
    [{ modes: [], fidelity: { max_kl: 1 }, data: { outputs: "values" } }, /needs an output that scores classes/],
  ])("%j", async (settings, message, describe) => {
    const events: unknown[] = [];
    const error = await failureOf(compress(setUp(settings, describe), { onProgress: (event) => events.push(event) }));
    expect([error instanceof InputError, error.message, events]).toEqual([true, expect.stringMatching(message), []]);
  });

  it("of fastnas and of image settings on a language model", async () => {
    const run = await prepareRun(scratch());
    await expect(compress({ ...run, modes: ["fastnas"] })).rejects.toThrow(/Use prune or puzzletron/);
    await expect(compress({ ...run, data: { mean: [0.5] } })).rejects.toThrow(/data.mean is for imported ONNX models/);
  });
});
