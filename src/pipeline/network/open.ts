/** An imported model together with its data. Each needs the other: data is made to fit the inputs, and settles their free sizes. */
import { realpath } from "node:fs/promises";
import type { Backend } from "../../backends/backend.js";
import type { DataConfig } from "../../config/schema.js";
import { ConfigError, InputError } from "../../core/errors.js";
import { noise, openExamples } from "../../data/examples/open.js";
import type { ExampleSource, Examples } from "../../data/examples/source.js";
import { readNetwork } from "../../formats/onnx/import/network.js";
import { type Network, shapeIn } from "../../model/network.js";
import { type OutputKind, outputKinds, smoothOutputs } from "../../model/network-outputs.js";
import type { NetworkData } from "../../modes/mode.js";
import type { TextReport } from "../../report/types.js";
import { activationBytes } from "../../runtime/network-stream.js";
import { Random } from "../../tensor/random.js";

/** By default, calibration takes as many examples as have a layer's values in that many bytes. */
const CALIBRATION = { bytes: 1 << 27, least: 64, most: 1024 };
const EVALUATION = { samples: 1000, heldOut: 0.1, noise: 8 };

export interface OpenedNetwork {
  network: Network;
  outputs: OutputKind[];
  /** Absent without data.calibration. */
  training?: NetworkData;
  evaluation: Examples;
  reports: Record<"calibration" | "evaluation", TextReport>;
}

const inOrder = (count: number): number[] => Array.from({ length: count }, (_, index) => index);

function requireKnownLabels({ labels }: ExampleSource, path: string, outputs: readonly OutputKind[]): void {
  const classes = outputs.find(({ kind }) => kind !== "values");
  const unknown = classes && labels?.find((label) => label < 0 || label >= classes.width);
  if (unknown === undefined) return;
  throw new InputError(
    `${path} has the label ${unknown}, but the output ${classes?.name} has ${classes?.width} classes. Give the model's own data, or set data.outputs=values to do without labels.`,
  );
}

/** @param evaluates whether examples are needed for a check */
export async function openNetwork(
  file: string,
  data: DataConfig,
  seed: number,
  evaluates: boolean,
  backend: Backend,
): Promise<OpenedNetwork> {
  if (data.seq_len !== undefined)
    throw new ConfigError(
      "data.seq_len is for language models. An ONNX model takes arrays as they are, so leave it out.",
    );
  const paths = [data.calibration, evaluates ? data.evaluation : undefined];
  const sources: (ExampleSource | undefined)[] = [];
  const network = await readNetwork(file, backend, async (inputs) => {
    for (const path of paths) {
      // Both are brought to one size, which is the first one's where the model leaves it free.
      const [height, width] =
        [...(sources[0]?.shapes.values() ?? [])][0]?.filter((size) => size !== 1 && size !== 3) ?? [];
      const options = {
        ...data,
        image_size: data.image_size ?? (sources[0]?.holdsImages && width ? [height, width] : undefined),
      };
      sources.push(path ? await openExamples(path, inputs, options) : undefined);
    }
    return sources.find(Boolean)?.shapes;
  });
  const [own, other] = sources;
  const kindsOf = (names: string[]): OutputKind[] =>
    outputKinds(
      network,
      names,
      sources.some((source) => source?.labels),
      data.outputs,
    );
  const outputs = kindsOf([...network.graph.outputs.keys()]);
  for (const [i, source] of sources.entries()) if (source) requireKnownLabels(source, String(paths[i]), outputs);

  const order = own ? new Random(seed, "examples").shuffled(inOrder(own.count)) : [];
  const [first, second] = await Promise.all(paths.map((path) => path && realpath(path)));
  const heldOut = evaluates && own !== undefined && (!other || first === second);
  let evaluation: Examples;
  if (heldOut) {
    const count = data.evaluation_samples ?? Math.min(EVALUATION.samples, Math.ceil(EVALUATION.heldOut * own.count));
    if (count >= own.count)
      throw new InputError(
        `${paths[0]} has ${own.count} examples, too few to hold ${count} out for the check. Give more, or data.evaluation.`,
      );
    evaluation = { source: own, indices: order.splice(-count) };
  } else if (other) {
    const indices = new Random(seed, "evaluation")
      .shuffled(inOrder(other.count))
      .slice(0, data.evaluation_samples ?? EVALUATION.samples);
    evaluation = { source: other, indices: indices.sort((a, b) => a - b) };
  } else {
    const shapes = new Map(
      [...network.inputs.keys()].map((name) => [name, shapeIn(network.graph, name)?.slice(1) ?? []]),
    );
    const count = data.evaluation_samples ?? EVALUATION.noise;
    evaluation = { source: noise(network.inputs, shapes, count, seed), indices: inOrder(count) };
  }

  const usual = Math.max(
    CALIBRATION.least,
    Math.min(CALIBRATION.most, Math.floor(CALIBRATION.bytes / activationBytes(network).largest)),
  );
  const calibration = order.slice(0, data.samples ?? usual);
  const report = (path: string | null | undefined, samples: number): TextReport => ({
    file: path ?? undefined,
    samples,
    tokens: 0,
  });
  return {
    network,
    outputs,
    training: own && {
      calibration: { source: own, indices: calibration },
      pool: { source: own, indices: order },
      outputs: kindsOf(smoothOutputs(network)),
    },
    evaluation,
    reports: {
      calibration: report(paths[0], calibration.length),
      evaluation: { ...report(paths[heldOut ? 0 : 1], evaluation.indices.length), ...(heldOut && { held_out: true }) },
    },
  };
}
