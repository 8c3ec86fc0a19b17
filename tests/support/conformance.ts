/** What every backend must do: give what the native CPU engine gives, on the graphs that mtcli runs. */
import { join } from "node:path";
import { afterAll, beforeAll, expect, it } from "vitest";
import { type Backend, fetched, floatsIn, release, type Values } from "../../src/backends/backend.js";
import { type Device, openBackend } from "../../src/backends/device.js";
import { productProbe } from "../../src/backends/probe.js";
import { differentiate, gradientOf } from "../../src/graph/autodiff.js";
import type { Graph } from "../../src/graph/graph.js";
import { compress, load, type RunReport } from "../../src/index.js";
import { type Floats, floats } from "../../src/tensor/tensor.js";
import { CASES, inputsOf, measuredGraph, POSITIONS } from "./gradient-cases.js";
import { smallCnn, someImages, writeNetwork, writeNpz } from "./networks.js";
import { logitsOf, prepareRun } from "./runs.js";
import { scratchFolders } from "./scratch.js";
import { randomFloats } from "./tiny.js";
import { largestGap } from "./uneven.js";

const SMALL = {
  hidden_size: 16,
  intermediate_size: 32,
  num_attention_heads: 2,
  num_key_value_heads: 1,
  num_hidden_layers: 1,
};

/** Call inside a `describe`. `seen` gets the report of the run that uses every language mode. */
export function conformance(device: Device, seen: (report: RunReport) => void = () => {}) {
  const scratch = scratchFolders();
  let [backend, reference]: Backend[] = [];
  beforeAll(async () => {
    [backend, reference] = [await openBackend(device), await openBackend("cpu")];
  });
  afterAll(() => Promise.all([backend?.close(), reference?.close()]));

  async function expectSame(graph: Graph, feeds: Values) {
    const [found, wanted] = [await backend.run(graph, feeds), await reference.run(graph, feeds)];
    for (const [name, { shape, data }] of Object.entries(wanted as Record<string, Floats>)) {
      expect(found[name].shape, name).toEqual(shape);
      expect(largestGap(floatsIn(found, name).data, data), name).toBeLessThan(
        2e-4 * Math.max(1, ...data.map(Math.abs)),
      );
    }
  }

  it.each(Object.entries(CASES))("gives %s and its gradient", async (_, cases) => {
    for (const own of cases) {
      const [{ graph, shape }, inputs] = [await measuredGraph(reference, own), inputsOf(own)];
      const feeds = { ...inputs, positions: POSITIONS, [gradientOf("output")]: randomFloats([...shape], 9) };
      await expectSame(differentiate(graph, "output", Object.keys(inputs), ["output"]), feeds);
    }
  });

  it("feeds results that it has kept, and is not misled by a later change to what it was fed", async () => {
    const [graph, { x }] = productProbe(4);
    const { y } = await backend.keep(graph, { x: await backend.place(floats([4, 4], (x as Floats).data.slice())) });
    const { y: squared } = await backend.keep(graph, { x });
    (x as Floats).data.fill(0);
    expect([...floatsIn(await backend.run(graph, { x: y }), "y").data]).toEqual(new Array(16).fill(4));
    expect([...(await fetched(squared)).data]).toEqual(new Array(16).fill(1));
    release(y);
  });

  it("gives a model's logits, and decodes with its cache", async () => {
    const { model } = await prepareRun(scratch(), { config: { ...SMALL, model_type: "mistral", sliding_window: 5 } });
    expect(largestGap(await logitsOf(model, undefined, { device }), await logitsOf(model))).toBeLessThan(2e-4);
    const texts: unknown[] = [];
    for (const own of [device, "cpu"] as const) {
      const loaded = await load(model, { device: own });
      texts.push(await loaded.generate("Once upon", { maxNewTokens: 4 }));
      await loaded.close();
    }
    expect(texts[0]).toEqual(texts[1]);
  });

  it("prunes, quantizes, trains and checks as the CPU does", async () => {
    const run = await prepareRun(scratch(), { config: SMALL });
    const training = { training_tokens: 192, micro_batch_size: 2, validation_samples: 2, validate_every: 3 };
    const settings = {
      modes: ["prune", "quantize", "bypass", "distill"],
      prune: { ffn_size: 16 },
      quantize: { scheme: "w8a16" },
      bypass: training,
      distill: training,
      data: { ...run.data, seq_len: 16 },
      fidelity: { max_new_tokens: 2 },
    };
    const [found, wanted] = [
      await compress({ ...run, ...settings, device }),
      await compress({ ...run, ...settings, output: scratch(), device: "cpu" }),
    ];
    const figures = ({ modes, fidelity }: RunReport) => {
      const [, , { blocks }, { curve }] = modes.map(({ details }) => details);
      return [fidelity?.hf.overall.kl.mean, ...[...blocks[0].curve, ...curve].map(({ validation }) => validation)];
    };
    expect(found.device).toBe(backend.name);
    expect(figures(found)).toHaveLength(7);
    for (const [i, figure] of figures(found).entries()) expect(figure / figures(wanted)[i]).toBeCloseTo(1, 1);
    seen(found);
  });

  it("prunes an imported network as the CPU does", async () => {
    const folder = scratch();
    const run = {
      model: writeNetwork(join(folder, "net.onnx"), smallCnn),
      data: { calibration: writeNpz(join(folder, "x.npz"), { x: someImages(20) }) },
      fastnas: {
        constraints: { flops: "70%" },
        rules: { "*": { "*": null, "block/first": {} }, BatchNorm: { channel_divisor: 1 } },
        channels_ratio: [0.5],
        num_solutions: 1,
      },
    };
    const errors: number[] = [];
    for (const own of [device, "cpu"] as const)
      errors.push(
        Number((await compress({ ...run, output: scratch(), device: own })).fidelity?.onnx.outputs?.[0].relative_error),
      );
    expect(errors[0] / errors[1]).toBeCloseTo(1, 1);
  });
}
