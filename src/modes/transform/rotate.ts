/**
 * QuaRot's rotations (arXiv 2404.00456) that fold into the weights, so that the checkpoint keeps its form. An RMS norm
 * with no gain commutes with a rotation of the residual stream, and attention with one of each head's values.
 */
import { z } from "zod";
import type { Backend } from "../../backends/backend.js";
import { ConfigError, UnsupportedError } from "../../core/errors.js";
import { attentionShapeOf, SELF_ATTENTION } from "../../graph/attention.js";
import { multiply } from "../../linalg/multiply.js";
import { blocksAndHead, HEAD_WEIGHT, isTied, type LanguageModel } from "../../model/language-model.js";
import { withWeights } from "../../model/model.js";
import { onlyReader, readersOf } from "../../model/network-layers.js";
import { HIDDEN, OUTPUT, type SubBlock } from "../../model/sub-block.js";
import { floatDTypeOf, placeholder, readFloats, type Weight, weightLike } from "../../model/weight.js";
import { streamBlocks } from "../../runtime/block-streaming.js";
import { partBytes } from "../../runtime/memory.js";
import { loadWeights } from "../../runtime/weight-cache.js";
import { narrow } from "../../tensor/float-formats.js";
import { transpose } from "../../tensor/layout.js";
import { Random } from "../../tensor/random.js";
import { type Floats, floats } from "../../tensor/tensor.js";
import type { Mode } from "../mode.js";
import { requireFloats } from "../unquantized.js";
import { gainOf, isLinear, producerOf } from "./folds.js";
import { spreadingRotation } from "./hadamard.js";

const schema = z.strictObject({
  residual: z.union([z.boolean(), z.literal("auto")]).default("auto"),
  values: z.boolean().default(true),
});

type RotateConfig = z.infer<typeof schema>;

/** How a sub-block meets the residual stream, by its weights' names. */
interface Ends {
  gain: { weight: string; offset: number };
  readers: string[];
  /** With its bias. Empty for the head. */
  writer: readonly string[];
}

/** Undefined unless only a norm reads the stream, only linear layers read that, and one adds straight to the stream. */
function endsOf(part: SubBlock): Ends | undefined {
  const readers = readersOf(part);
  const sum = part.spec.kind === "head" ? undefined : producerOf(part.graph, OUTPUT);
  const [norm, ...others] = (readers.get(HIDDEN) ?? []).filter((node) => node !== sum);
  const [gain, layers] = [gainOf(part, norm), readers.get(norm?.outputs[0] ?? "") ?? []];
  const writer = sum && producerOf(part.graph, sum.inputs.find((name) => name !== HIDDEN) ?? "");
  if (
    !gain ||
    others.length > 0 ||
    !layers.every((node) => isLinear(part, node)) ||
    (sum && (sum.op !== "Add" || !isLinear(part, writer)))
  )
    return undefined;
  return { gain, readers: layers.map(({ inputs }) => inputs[1]), writer: writer?.inputs.slice(1) ?? [] };
}

/** The weights that make each head's values, and the one that reads what attention makes of them. */
function valuesOf(part: SubBlock): { makers: readonly string[]; reader: string; headDim: number } | undefined {
  const [readers, attention] = [readersOf(part), part.graph.nodes.find(({ op }) => op === SELF_ATTENTION)];
  if (!attention || !onlyReader(readers, attention.inputs[2])) return undefined;
  const [maker, reader] = [producerOf(part.graph, attention.inputs[2]), onlyReader(readers, attention.outputs[0])];
  if (!isLinear(part, maker) || !isLinear(part, reader)) return undefined;
  return { makers: maker.inputs.slice(1), reader: reader.inputs[1], headDim: attentionShapeOf(attention).headDim };
}

/** Each run of `rotation`'s size along the last axis, times it. */
async function rotateColumns(backend: Backend, { shape, data }: Floats, rotation: Floats): Promise<Floats> {
  const [size] = rotation.shape;
  return floats(shape, (await multiply(backend, floats([data.length / size, size], data), rotation)).data);
}

/** The same along the first axis. */
async function rotateRows(backend: Backend, tensor: Floats, rotation: Floats): Promise<Floats> {
  return tensor.shape.length === 1
    ? rotateColumns(backend, tensor, rotation)
    : transpose(await rotateColumns(backend, transpose(tensor), rotation));
}

function withGains({ shape, data }: Floats, gains: Floats, offset: number): Floats {
  return floats(
    shape,
    data.map((value, i) => value * (gains.data[i % shape[1]] + offset)),
  );
}

const neutral = (weight: Weight, offset: number): Weight =>
  weightLike(weight, new Float32Array(weight.shape[0]).fill(1 - offset));

async function rotatePart(
  backend: Backend,
  part: SubBlock,
  stream: Floats | undefined,
  random: Random | undefined,
): Promise<SubBlock> {
  const [original, weights] = [await loadWeights(part.weights), { ...part.weights }];
  const values = { ...original } as Record<string, Floats>;
  const [ends, heads] = [endsOf(part), valuesOf(part)];
  if (stream && ends) {
    const { weight, offset } = ends.gain;
    for (const name of ends.readers)
      values[name] = await rotateColumns(backend, withGains(values[name], values[weight], offset), stream);
    for (const name of ends.writer) values[name] = await rotateRows(backend, values[name], stream);
    weights[weight] = neutral(weights[weight], offset);
  }
  if (random && heads) {
    const rotation = spreadingRotation(heads.headDim, random);
    for (const name of heads.makers) values[name] = await rotateRows(backend, values[name], rotation);
    values[heads.reader] = await rotateColumns(backend, values[heads.reader], rotation);
  }
  for (const [name, own] of Object.entries(values))
    if (own !== original[name]) weights[name] = weightLike(weights[name], own.data);
  return { ...part, weights };
}

/** A table is worked out as its rows are read, since it may be too large to hold. */
function rotatedTable(
  backend: Backend,
  table: Weight,
  rotation: Floats,
  scale: (rows: Floats) => Floats = (rows) => rows,
): Weight {
  return {
    ...table,
    read: async (rows) =>
      narrow(await rotateColumns(backend, scale(await readFloats(table, rows)), rotation), floatDTypeOf(table)),
  };
}

/** Why the residual stream is left as it is, if it is. */
function residualObstacle(model: LanguageModel, { residual }: RotateConfig): string | undefined {
  const fixed = blocksAndHead(model).flatMap(({ prefix, parts }) =>
    parts.flatMap((part) => (endsOf(part) ? [] : [prefix + part.spec.kind])),
  );
  if (residual === true && fixed.length > 0)
    throw new UnsupportedError(
      `The residual stream cannot be rotated, as ${fixed[0]} does not meet it through linear layers alone. Set rotate.residual=false.`,
    );
  if (fixed.length > 0) return `${fixed[0]} does not meet it through linear layers alone`;
  if (residual === "auto" && isTied(model))
    return "that would untie the head from the embedding; rotate.residual=true does it";
  return residual ? undefined : "rotate.residual is off";
}

/** The final norm's gain goes into the head, which then differs from the embedding. */
function untied(model: LanguageModel): LanguageModel {
  const { shape, encoding } = model.head.weights[HEAD_WEIGHT];
  return withWeights(model, new Map([[HEAD_WEIGHT, placeholder(shape, encoding)]]));
}

export const rotate: Mode<RotateConfig, { residual: boolean }, LanguageModel> = {
  name: "rotate",
  schema,
  // These compare the residual stream with the original's.
  notFollowedBy: ["bypass", "puzzletron"],

  plan(model, config) {
    requireFloats("rotate", model);
    const obstacle = residualObstacle(model, config);
    const parts = model.blocks.flatMap((block) => block.parts);
    const rotated = [
      ...(obstacle ? [] : ["the residual stream"]),
      ...(config.values && parts.some(valuesOf) ? ["each head's values"] : []),
    ];
    if (rotated.length === 0)
      throw new ConfigError(`rotate has nothing to rotate: ${obstacle}. Leave the mode out, or turn rotate.values on.`);
    return {
      model: obstacle ? { ...model } : untied(model),
      summary: `${rotated.join(" and ")}, by Hadamard matrices`,
      notes: obstacle && config.residual ? [`The residual stream is not rotated, as ${obstacle}.`] : [],
      memoryBytes: 4 * model.head.spec.hiddenSize ** 2 + 5 * Math.max(...parts.map(partBytes)),
    };
  },

  async apply(model, config, context) {
    const { backend, seed } = context;
    const stream = residualObstacle(model, config)
      ? undefined
      : spreadingRotation(model.head.spec.hiddenSize, new Random(seed, "rotation"));
    const done = await streamBlocks(context, await context.openStage(seed), {
      title: "Rotating",
      blocks: model.blocks,
      streams: [],
      async rewrite(block) {
        const parts: SubBlock[] = [];
        for (const part of block.parts)
          parts.push(
            await rotatePart(
              backend,
              part,
              stream,
              config.values ? new Random(seed, `rotation ${block.prefix}`) : undefined,
            ),
          );
        return { block: { ...block, parts }, report: null };
      },
    });
    const result = { ...model, blocks: done.map(({ block }) => block) };
    if (!stream) return { model: result, state: { residual: false } };
    const { weight, offset } = (endsOf(model.head) as Ends).gain;
    const gains = await readFloats(model.head.weights[weight]);
    const head = rotatedTable(backend, model.head.weights[HEAD_WEIGHT], stream, (rows) =>
      withGains(rows, gains, offset),
    );
    const weights = {
      ...model.head.weights,
      [weight]: neutral(model.head.weights[weight], offset),
      [HEAD_WEIGHT]: head,
    };
    return {
      model: { ...result, embedding: rotatedTable(backend, model.embedding, stream), head: { ...model.head, weights } },
      state: { residual: true },
    };
  },

  restore: (model, _config, { residual }) => (residual ? untied(model) : model),
};
