/** quantize on an imported model: w8a8 for QDQ, and weights alone for MatMulNBits. */
import { type Backend, floatsIn } from "../../../backends/backend.js";
import { keyOfExamples } from "../../../data/examples/source.js";
import { withWeights } from "../../../model/model.js";
import { type Network, type Wiring, wiringOf } from "../../../model/network.js";
import { type Layer, layersOf } from "../../../model/network-layers.js";
import { placeholder, readFloats, type Weight, weightLike, weightOf } from "../../../model/weight.js";
import { dequantize, type IntFormat } from "../../../tensor/quantized.js";
import type { NetworkSteps } from "../../kinds.js";
import type { ModeContext } from "../../mode.js";
import { requireFloatLayers, walkingMemory } from "../../network/plan.js";
import { lessProduct, recalibrateLayer, targetOf } from "../../network/repair.js";
import { gatherLayer, isFittable } from "../../network/statistics.js";
import { type Stop, walkLayers } from "../../network/walk.js";
import { methodOf, type QuantizeConfig } from "../config.js";
import { roundToNearest } from "../grid.js";
import { prepareSolver, quantizeLayer } from "../layer.js";
import { countFormats } from "../mode.js";
import { type ActivationGrid, roundedValues } from "./activations.js";
import { assignNetworkFormats, type NetworkQuantization, prepared } from "./layout.js";
import { calibrate } from "./ranges.js";
import { withFusedBiases } from "./structure.js";

/** A bias is stored in steps of the input's scale times the weight's. It gets half of int32, and the sums the rest. */
const MAX_BIAS_STEPS = 2 ** 30;

/** Codes from −127 to 127, with a positive scale for each channel. */
async function roundChannels({ graph, weights }: Wiring, layer: Layer, format: IntFormat): Promise<Weight> {
  const matrix = await readFloats(weights[layer.weight]);
  const [rows, columns] = matrix.shape;
  const biases = layer.bias ? (await readFloats(weights[layer.bias])).data : [];
  const grid = graph.nodes.find(({ outputs }) => outputs[0] === layer.input)?.inputs[1];
  const inputScale = Number(graph.constants.get(grid ?? "")?.data[0]);
  const scales = Float32Array.from({ length: rows }, (_, row) => {
    const largest = matrix.data
      .subarray(row * columns, (row + 1) * columns)
      .reduce((most, value) => Math.max(most, Math.abs(value)), 0);
    return Math.max(largest / 127, Math.abs(biases[row] ?? 0) / inputScale / MAX_BIAS_STEPS, 1e-12);
  });
  return weightOf(
    roundToNearest(matrix, {
      format,
      shape: matrix.shape,
      scales,
    }),
  );
}

/** GPTQ with the refit, as for a language model. */
async function solveLayer(
  backend: Backend,
  layer: Layer,
  stop: Stop,
  format: IntFormat,
  config: QuantizeConfig,
): Promise<Record<string, Weight>> {
  const { weights } = stop.part;
  const refits = config.refit ?? true;
  const statistics = isFittable(layer)
    ? await gatherLayer(backend, layer, stop.student, refits ? targetOf(layer, stop) : undefined)
    : undefined;
  const method = methodOf(config, statistics?.rows ?? 1);
  const tensor = await quantizeLayer(
    backend,
    weights[layer.weight],
    format,
    method,
    statistics && (await prepareSolver(backend, statistics, true, method)),
  );
  const changed = { [layer.weight]: weightOf(tensor) };
  if (!layer.bias || !statistics) return changed;
  // The sums were taken without the means, so the bias has to put those right.
  const { inputMeans, outputMeans } = statistics;
  const before = (): Float32Array =>
    lessProduct(
      floatsIn(stop.student.weights, layer.bias as string).data,
      floatsIn(stop.student.weights, layer.weight),
      inputMeans.map((mean) => -mean),
    );
  return {
    ...changed,
    [layer.bias]: weightLike(weights[layer.bias], lessProduct(outputMeans ?? before(), dequantize(tensor), inputMeans)),
  };
}

/** `measure` gives the grid of each value that has one of its own. */
async function withGrids(
  network: Network,
  formats: NetworkQuantization["formats"],
  config: QuantizeConfig,
  measure: (wiring: Wiring, names: string[]) => Promise<ActivationGrid[]>,
): Promise<NetworkQuantization> {
  const chosen = new Set(Object.keys(formats));
  const fused = withFusedBiases(wiringOf(network), chosen);
  const rounded = roundedValues(fused, chosen, network.trial.floats);
  const names = [...new Set(rounded.values())];
  const measured = await measure(fused, names);
  const grids = Object.fromEntries([...rounded].map(([name, source]) => [name, measured[names.indexOf(source)]]));
  return { formats, activations: { dtype: config.activation_type ?? "uint8", grids } };
}

function structureOf(network: Network, state: NetworkQuantization): Network {
  const model = prepared(network, state);
  const { weights } = wiringOf(model);
  return withWeights(
    model,
    new Map(Object.entries(state.formats).map(([name, format]) => [name, placeholder(weights[name].shape, format)])),
  );
}

async function toQdq(
  network: Network,
  config: QuantizeConfig,
  context: ModeContext,
): Promise<{ model: Network; state: NetworkQuantization }> {
  const examples = context.examples().calibration;
  const stage = await context.openStage(keyOfExamples(examples));
  const calibrator = {
    method: config.calibrator ?? "mse",
    percentile: config.percentile ?? 99.99,
    signed: config.activation_type === "int8",
  };
  const state = await withGrids(network, assignNetworkFormats(network, config), config, (wiring, names) =>
    stage.remember("ranges", () => calibrate(context, network, wiring, names, examples, calibrator)),
  );
  const model = prepared(network, state);
  const wiring = wiringOf(model);
  const rounded = new Map<string, Weight>();
  for (const layer of layersOf(wiring))
    if (state.formats[layer.weight])
      rounded.set(layer.weight, await roundChannels(wiring, layer, state.formats[layer.weight]));
  const student = withWeights(model, rounded);
  if (config.bias_correction === false) return { model: student, state };
  const visit = async (stop: Stop): Promise<Record<string, Weight> | undefined> =>
    stop.layer && state.formats[stop.layer.weight]
      ? recalibrateLayer(context.backend, stop.layer, stop, false)
      : undefined;
  return {
    model: await walkLayers(context, {
      title: "Correcting biases",
      student,
      teacher: network,
      examples,
      settings: null,
      visit,
    }),
    state,
  };
}

async function toPackedWeights(
  network: Network,
  config: QuantizeConfig,
  context: ModeContext,
): Promise<{ model: Network; state: NetworkQuantization }> {
  const formats = assignNetworkFormats(network, config);
  const student = prepared(network, { formats });
  if (config.algorithm === "gptq") {
    const visit = async (stop: Stop): Promise<Record<string, Weight> | undefined> =>
      stop.layer && formats[stop.layer.weight]
        ? solveLayer(context.backend, stop.layer, stop, formats[stop.layer.weight], config)
        : undefined;
    const walk = {
      title: "Quantizing",
      student,
      teacher: network,
      examples: context.examples().calibration,
      settings: config,
      visit,
    };
    return { model: await walkLayers(context, walk), state: { formats } };
  }
  const [rounded, { weights }] = [new Map<string, Weight>(), wiringOf(student)];
  for (const [name, format] of Object.entries(formats))
    rounded.set(name, weightOf(await quantizeLayer(context.backend, weights[name], format, methodOf(config, 0))));
  return { model: withWeights(student, rounded), state: { formats } };
}

export const networkQuantize: NetworkSteps<QuantizeConfig, NetworkQuantization> = {
  plan(network, config, context) {
    requireFloatLayers("quantize", network);
    const formats = assignNetworkFormats(network, config);
    const isQdq = config.scheme === "w8a8";
    const calibrates = isQdq || config.algorithm === "gptq";
    if (calibrates) context.examples();
    const chosen = new Set(Object.keys(formats));
    const rounded = isQdq
      ? [...roundedValues(withFusedBiases(wiringOf(network), chosen), chosen, network.trial.floats).keys()]
      : [];
    const grids = Object.fromEntries(rounded.map((name) => [name, { scale: 1, zeroPoint: 0 }]));
    const counts = Object.entries(countFormats(formats)).map(([format, count]) => `${count} layers to ${format}`);
    const left = layersOf(wiringOf(network)).filter(({ channelAxis }) => channelAxis === 1).length;
    return {
      model: structureOf(network, {
        formats,
        activations: isQdq ? { dtype: config.activation_type ?? "uint8", grids } : undefined,
      }),
      summary: `${counts.join(", ")}, ${isQdq ? `and ${rounded.length} activations by ${config.calibrator ?? "mse"}` : `by ${config.algorithm}`}`,
      notes:
        !isQdq && left > 0
          ? [`${config.scheme} leaves the ${left} convolutions in floats. quantize.scheme=w8a8 takes them too.`]
          : [],
      calibrates,
      memoryBytes: walkingMemory(network, context),
    };
  },

  async apply(network, config, context) {
    const { model, state } = await (config.scheme === "w8a8" ? toQdq : toPackedWeights)(network, config, context);
    return {
      model,
      state,
      report: { layers: countFormats(state.formats), activations: Object.keys(state.activations?.grids ?? {}).length },
    };
  },

  restore: (network, _config, state) => structureOf(network, state),
};
