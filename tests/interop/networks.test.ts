import { existsSync, readdirSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { openBackend } from "../../src/backends/device.js";
import { EXPORTERS } from "../../src/formats/exporters.js";
import { readNetwork } from "../../src/formats/onnx/import/network.js";
import { type CompressConfig, compress, type RunReport } from "../../src/index.js";
import { scratchFolders } from "../support/scratch.js";
import { dataFolder, python, unavailable } from "./environment.js";

const scratch = scratchFolders();
const [train, evaluation] = ["train-20000.bin", "test-1000.bin"].map((name) => join(dataFolder, "cifar10", name));
const zoo = (name: string) => join(dataFolder, "onnx", `${name}.onnx`);
const fileOf = ({ exports }: RunReport) => join(exports.onnx.path, "model.onnx");

function judge(jobs: object[]) {
  const request = join(scratch(), "jobs.json");
  writeFileSync(request, JSON.stringify(jobs));
  return python("networks.py", request);
}

describe.skipIf(unavailable)("ResNet-20 on CIFAR-10, run by ONNX Runtime", () => {
  test("keeps 89% within 30M MACs, and loses at most half a point in int8", async () => {
    const data = { calibration: train, evaluation, mean: [0.485, 0.456, 0.406], std: [0.229, 0.224, 0.225] };
    const run = (settings: CompressConfig) =>
      compress({ model: zoo("resnet20-cifar10"), output: scratch(), data, ...settings });
    const pruned = await run({ fastnas: { constraints: { flops: 30e6 }, num_solutions: 1, scoring_samples: 64 } });
    const rounded = await run({ quantize: { scheme: "w8a8" } });
    const [original, ...results] = await judge(
      [zoo("resnet20-cifar10"), fileOf(pruned), fileOf(rounded)].map((model) => ({
        do: "accuracy",
        model,
        data: evaluation,
      })),
    );
    expect(pruned.network?.macs).toEqual({ before: 40_551_040, after: expect.toSatisfy((macs) => macs <= 30e6) });
    expect(results[0]).toBeGreaterThanOrEqual(0.89);
    expect(results[1]).toBeGreaterThanOrEqual(original - 0.005);
    expect(pruned.fidelity?.onnx.accuracy).toEqual({ base: original, candidate: results[0], n: 1000 });
  });
});

describe.skipIf(unavailable)("other networks, pruned and quantized", () => {
  /** The scheme, the operator that it must come to run as, and the largest relative error of any output. */
  const CASES = {
    mnist: { file: "mnist-zoo", scheme: "w8a8", runs: "QLinearConv", error: 0.15 },
    ultraface: { file: "ultraface-slim-320", scheme: "w8a8", runs: "QLinearConv", error: 0.3 },
    mobilenet: { scheme: "w8a8", runs: "QLinearConv", error: 1 },
    convnext: { scheme: "w8a8", runs: "QLinearConv", error: 0.3 },
    bert: { scheme: "w4a16", runs: "MatMulNBits", error: 0.15 },
  };
  const reports: Record<string, RunReport> = {};
  let results: { error: number; operators: string[] }[];

  beforeAll(async () => {
    const folder = scratch();
    await judge([{ do: "make_inputs", cifar: evaluation, folder }]);
    const jobs: object[] = [];
    for (const [name, { file, scheme }] of Object.entries(CASES)) {
      const original = file ? zoo(file) : join(folder, `${name}.onnx`);
      const [calibration, data] = ["train", "test"].map((part) => join(folder, `${name}-${part}.npz`));
      reports[name] = await compress({
        model: original,
        output: scratch(),
        data: { calibration, evaluation: data },
        modes: ["fastnas", "quantize", "distill"],
        fastnas: { constraints: { flops: "85%" }, num_solutions: 1, channels_ratio: [0.5, 0.75], scoring_samples: 4 },
        quantize: { scheme },
        distill: { training_tokens: 16, micro_batch_size: file ? undefined : 8, validation_samples: 2 },
      });
      jobs.push({ do: "compare", original, model: fileOf(reports[name]), data });
    }
    results = await judge(jobs);
  });

  test.each(Object.keys(CASES))("%s passes ONNX's checker, runs in integers, and is as close as reported", (name) => {
    const [{ error, operators }, { network, fidelity }] = [results[Object.keys(CASES).indexOf(name)], reports[name]];
    expect(network?.macs.after).toBeLessThanOrEqual(0.85 * Number(network?.macs.before));
    expect(operators).toContain(CASES[name].runs);
    expect(operators).not.toContain("Conv");
    expect(error).toBeLessThan(CASES[name].error);
    expect(error / Math.max(...(fidelity?.onnx.outputs ?? []).map(({ relative_error }) => relative_error))).toBeCloseTo(
      1,
      1,
    );
  });
});

/** Debian's libonnx-testdata. */
const CONFORMANCE = process.env.MTCLI_ONNX_TESTDATA ?? "/usr/share/libonnx-testdata/data";

describe.skipIf(unavailable || !(process.env.CI || existsSync(CONFORMANCE)))("ONNX's own test models", () => {
  test("all come back out, and pass wherever the originals do", async () => {
    const cases = ["node", "pytorch-converted", "pytorch-operator", "simple"].flatMap((kind) =>
      readdirSync(join(CONFORMANCE, kind)).map((name) => join(CONFORMANCE, kind, name)),
    );
    const [backend, jobs] = [await openBackend(), [] as object[]];
    for (const own of cases) {
      const folder = scratch();
      await EXPORTERS.onnx.write(await readNetwork(join(own, "model.onnx"), backend), folder, () => {});
      jobs.push({ do: "conformance", case: own, model: join(folder, "model.onnx") });
    }
    await backend.close();
    const results = (await judge(jobs)).map((result, i) => ({ name: basename(cases[i]), ...result }));
    expect(results.filter(({ original, converted }) => !original && converted)).toEqual([]);
    // The engine refuses operator sets below 7, and such a model runs once it is converted.
    const [before, after] = ["original", "converted"].map((key) => results.filter((result) => !result[key]).length);
    console.log(`Of ${cases.length} models, ${before} pass as they are and ${after} once converted.`);
    expect(before).toBeGreaterThan(800);
    expect(after).toBeGreaterThan(before + 20);
  });
});
