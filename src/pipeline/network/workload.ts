import { join } from "node:path";
import type { Backend } from "../../backends/backend.js";
import type { RunConfig } from "../../config/schema.js";
import { ConfigError, InputError, UnsupportedError } from "../../core/errors.js";
import { warn } from "../../core/monitor.js";
import { formatList } from "../../core/units.js";
import { keyOfExamples } from "../../data/examples/source.js";
import { compareNetworks, measureBlockErrors, measureSpeed, type NetworkRunner } from "../../fidelity/network.js";
import { networkFile } from "../../formats/locate.js";
import { NETWORK_FILE } from "../../formats/onnx/folder.js";
import { readNetwork } from "../../formats/onnx/import/network.js";
import { fingerprint } from "../../model/fingerprint.js";
import { sizeOf } from "../../model/model.js";
import { type Network, wiringOf } from "../../model/network.js";
import { skippedLayers } from "../../model/network-layers.js";
import { percent } from "../../report/figures.js";
import { networkChanges } from "../../report/network.js";
import { activationBytes } from "../../runtime/network-stream.js";
import { fidelityReport } from "../fidelity.js";
import { replayStructure } from "../restore.js";
import type { Run } from "../run.js";
import type { Workload } from "../workload.js";
import { type OpenedNetwork, openNetwork } from "./open.js";
import { fileRunner, originalRunner } from "./runners.js";

async function openTeacher(
  config: RunConfig,
  opened: OpenedNetwork,
  backend: Backend,
): Promise<Record<"start" | "original", Network>> {
  const { network, training, evaluation } = opened;
  if (!config.teacher) return { start: network, original: network };
  const file = networkFile(config.teacher);
  if (!file)
    throw new InputError(
      `The teacher of an ONNX model must be an .onnx file, and ${config.teacher} is none. Give the original.`,
    );
  const original = await readNetwork(
    file,
    backend,
    async () => (training?.pool ?? (opened.reports.evaluation.file ? evaluation : undefined))?.source.shapes,
  );
  const namesOf = ({ inputs, graph }: Network): string =>
    `${[...inputs.keys()].sort()} → ${[...graph.outputs.keys()].sort()}`;
  if (namesOf(original) !== namesOf(network) || original.obstacle)
    throw new InputError(
      `${file} cannot teach ${config.model}, as ${original.obstacle ?? `it maps ${namesOf(original)}, not ${namesOf(network)}`}. Give the model that it was made from.`,
    );
  if ((await fingerprint(original)) === (await fingerprint(network))) return { start: network, original: network };
  return { start: { ...network, lineage: replayStructure(original, network.history)?.lineage }, original };
}

async function check(
  run: Run,
  model: Network,
  original: Network,
  { outputs, evaluation, reports }: OpenedNetwork,
): ReturnType<Workload["check"]> {
  const { backend, config, folder } = run;
  const path = join(folder.path, "onnx", NETWORK_FILE);
  const inputs = [
    backend.name,
    await fingerprint(original),
    await folder.keyOf("onnx"),
    keyOfExamples(evaluation),
    outputs,
    config.seed,
  ];
  const { scores, speeds, errors } = await folder.stage("fidelity", inputs).remember("network", async () => {
    const runners: NetworkRunner[] = [];
    try {
      runners.push(await originalRunner(backend, original), await fileRunner(backend, path));
      return {
        scores: await compareNetworks(run, original, runners, evaluation, outputs, config.seed),
        speeds: await measureSpeed(original, runners, evaluation),
        errors: await measureBlockErrors(run, original, model, evaluation),
      };
    } finally {
      for (const runner of runners) await runner.close();
    }
  });
  const classes = outputs.find(({ kind }) => kind !== "values")?.width ?? 1;
  if (scores.accuracy && scores.accuracy.base < Math.min(0.6, 2 / classes)) {
    warn(
      run,
      `The original's accuracy is ${percent(scores.accuracy.base)}, little above chance. Check data.mean, data.std and the order of the classes.`,
    );
  }
  const settings = {
    base: config.teacher ?? config.model,
    candidate: path,
    data: reports.evaluation,
    max_new_tokens: 0,
    seed: config.seed,
  };
  return {
    fidelity: { onnx: fidelityReport(scores, settings) },
    diagnosis: {
      tokens_per_second: { original: speeds[0], exports: { onnx: speeds[1] } },
      layer_errors: errors,
      excerpts: [],
    },
  };
}

function skippedNotes(network: Network): string[] {
  const skipped = skippedLayers(wiringOf(network));
  if (skipped.length === 0) return [];
  return [
    `${formatList(skipped.map(({ layer }) => layer))} can be neither pruned nor quantized. For the first, ${skipped[0].reason}.`,
  ];
}

/** Refuses a gate on the KL where no output has one. */
function requireClasses({ outputs }: Pick<OpenedNetwork, "outputs">, key: string): void {
  if (outputs.every(({ kind }) => kind === "values"))
    throw new ConfigError(
      `${key} needs an output that scores classes, and this model shows none. If it has one, set data.outputs=classes.`,
    );
}

/** `guard` is told of the models' files. */
export async function networkWorkload(
  file: string,
  config: RunConfig,
  backend: Backend,
  guard: (paths: string[]) => Promise<void>,
): Promise<Workload> {
  const opened = await openNetwork(file, config.data, config.seed, config.fidelity !== null, backend);
  const { training, evaluation, reports } = opened;
  const { start, original } = await openTeacher(config, opened, backend);
  const paths = [...start.origin.files, ...original.origin.files];
  await guard(paths);
  const gated = typeof config.fidelity?.max_kl === "number";
  if (gated && start.obstacle)
    throw new UnsupportedError(`The check cannot run, as ${start.obstacle}. Leave fidelity.max_kl out.`);
  if (gated) requireClasses(opened, "fidelity.max_kl");
  const unscaled =
    [training?.pool, evaluation].some((own) => own?.source.holdsImages) &&
    !config.data.mean &&
    !config.data.std &&
    [...start.inputs.values()][0].dtype === "float32";
  const noText = async (): Promise<never> => {
    throw new InputError("An imported ONNX model has no token ids. Use this mode on a language model.");
  };

  return {
    start,
    original,
    paths,
    facts: {
      calibrationTokens: training?.calibration.indices.length ?? 0,
      trainingTokens: training?.pool.indices.length ?? 0,
      seqLen: 1,
      alignedWithTeacher: true,
      examples() {
        if (training) return training;
        throw new ConfigError(
          "These modes need examples of the model's input. Set data.calibration to a folder of images, a CIFAR .bin file, or an .npy or .npz file.",
        );
      },
    },
    data: {
      calibration: reports.calibration,
      evaluation: config.fidelity && !start.obstacle ? reports.evaluation : null,
    },
    notes: [
      ...(config.steps.length > 0 ? skippedNotes(start) : []),
      ...(config.fidelity && start.obstacle ? [`The export is not checked, as ${start.obstacle}.`] : []),
      ...(unscaled
        ? ["Pixels go in as 0 to 1. If the model was trained on other values, set data.mean and data.std."]
        : []),
    ],
    streamBytes: reports.calibration.samples * activationBytes(original).largest,
    innerBytes: 3 * reports.calibration.samples * activationBytes(original).largest,
    memory: () => [16 * sizeOf(original).parameters + 2 * activationBytes(original).all],
    calibration: noText,
    training: noText,
    changes: (model) => ({ layers: [], network: networkChanges(original, model as Network) }),
    check: (run, model) => check(run, model as Network, original, opened),
  };
}
