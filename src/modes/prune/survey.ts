/** The choices that concern the whole model, made before any block is cut: which channels, sub-blocks and layers stay. */
import { floatsIn } from "../../backends/backend.js";
import { startTask } from "../../core/monitor.js";
import { type Batch, tokenCount } from "../../data/batches.js";
import { buildGraph } from "../../graph/builder.js";
import { blocksAndHead, type LanguageModel } from "../../model/language-model.js";
import { OUTPUT, type SubBlock } from "../../model/sub-block.js";
import { piecesOf, readFloats } from "../../model/weight.js";
import type { Engine } from "../../runtime/flow.js";
import { Stream } from "../../runtime/stream.js";
import { loadWeights } from "../../runtime/weight-cache.js";
import { isKept, type LayerSizes, type Outline } from "./outline.js";
import type { Targets } from "./targets.js";

/** How much each thing matters. Lists by layer have an entry for each sub-block, in order. */
export interface Importance {
  parts: number[][];
  channels: number[];
}

export interface Survey extends Importance {
  /** By layer, the head last: each channel's mean square in the normalized stream at each sub-block's input. */
  energy: number[][][];
}

const ENERGY = buildGraph((g) => {
  const squares = g.op("Mul", [g.input("hidden"), "hidden"]);
  const mean = g.op("Add", [g.op("ReduceMean", [squares, g.int([1])]), g.float(1e-12)]);
  g.output("sum", g.op("ReduceSum", [g.op("Div", [squares, mean]), g.int([0])]));
});

/** Σ over tokens of the change that a sub-block makes, as a share of its output. */
const CHANGE = buildGraph((g) => {
  const energy = (x: string): string => g.op("ReduceSumSquare", [x, g.int([1])]);
  const [before, after] = [g.input("hidden"), g.input("after")];
  const share = g.op("Div", [energy(g.op("Sub", [after, before])), g.op("Add", [energy(after), g.float(1e-12)])]);
  g.output("sum", g.op("ReduceSum", [share]));
});

/** Each channel's share of what the sub-block's first layers put out, taking the channels as independent. */
async function channelShares(part: SubBlock, energy: readonly number[]): Promise<number[]> {
  const reach = new Float64Array(energy.length);
  for (const layer of part.ports.readers) {
    const weight = part.weights[`${layer}.weight`];
    for (const rows of piecesOf(weight)) {
      const { data } = await readFloats(weight, rows);
      for (let i = 0; i < data.length; i++) reach[i % reach.length] += data[i] * data[i];
    }
  }
  const { weight, offset } = part.ports.norm;
  const { data: gains } = await readFloats(part.weights[weight]);
  const scores = energy.map((value, channel) => value * (gains[channel] + offset) ** 2 * reach[channel]);
  const total = scores.reduce((sum, score) => sum + score, 0) || 1;
  return scores.map((score) => score / total);
}

/** One pass through the model. */
export async function surveyModel(engine: Engine, model: LanguageModel, batches: readonly Batch[]): Promise<Survey> {
  const { backend } = engine;
  const { hiddenSize } = model.head.spec;
  const tokens = tokenCount(batches);
  const survey: Survey = { parts: [], energy: [], channels: new Array(hiddenSize).fill(0) };
  const advance = startTask(engine, "Ranking layers and channels", model.blocks.length + 1, "layers");
  const stream = await Stream.embed(engine, model.embedding, batches);
  for (const { parts } of blocksAndHead(model)) {
    const [changes, energies]: [number[], number[][]] = [[], []];
    for (const part of parts) {
      const loaded =
        part.spec.kind === "head" ? undefined : { graph: part.graph, weights: await loadWeights(part.weights) };
      const energy = new Array<number>(hiddenSize).fill(0);
      let change = 0;
      for (const batch of batches.keys()) {
        const hidden = await stream.hidden(batch).read();
        for (const [i, sum] of floatsIn(await backend.run(ENERGY, { hidden }), "sum").data.entries())
          energy[i] += sum / tokens;
        if (!loaded) continue;
        const after = await stream.value(batch, loaded, OUTPUT);
        change += floatsIn(await backend.run(CHANGE, { hidden, after }), "sum").data[0] / tokens;
      }
      for (const [i, share] of (await channelShares(part, energy)).entries()) survey.channels[i] += share;
      changes.push(change);
      energies.push(energy);
      if (loaded) await stream.advance(loaded);
    }
    survey.parts.push(changes);
    survey.energy.push(energies);
    advance();
  }
  await stream.free();
  return survey;
}

/** The `count` best of `items`, in their own order. Of equal scores, the earlier item stays. */
export function best<T>(items: readonly T[], count: number, score: (item: T) => number): T[] {
  const chosen = new Set(items.toSorted((a, b) => score(b) - score(a)).slice(0, count));
  return items.filter((item) => chosen.has(item));
}

/** Without `importance`, as in a plan, the first of each kind stand in for the best. */
export function chooseOutline(
  model: LanguageModel,
  { layers: sizes, hiddenSize, keep }: Targets,
  importance?: Importance,
): Outline {
  const layers = [...sizes];
  const scoreOf = (layer: number, kinds?: string[]): number =>
    model.blocks[layer].parts.reduce(
      (sum, { spec }, i) => sum + ((kinds?.includes(spec.kind) ?? true) ? (importance?.parts[layer][i] ?? 0) : 0),
      0,
    );
  const thin = (
    count: number | undefined,
    has: (own: LayerSizes) => boolean,
    removed: Partial<LayerSizes>,
    kinds?: string[],
  ): void => {
    const candidates = [...layers.keys()].filter((layer) => has(layers[layer]));
    // Once the depth is settled, a layer's last sub-block stays.
    const isLast = (layer: number): boolean =>
      kinds !== undefined && keep.layers !== undefined && !isKept({ ...layers[layer], ...removed });
    const kept = best(candidates, count ?? candidates.length, (layer) =>
      isLast(layer) ? Number.MAX_VALUE : scoreOf(layer, kinds),
    );
    for (const layer of candidates) if (!kept.includes(layer)) layers[layer] = { ...layers[layer], ...removed };
  };
  thin(keep.layers, isKept, { heads: 0, kvHeads: 0, ffn: 0, linear: undefined, experts: undefined, mamba: undefined });
  thin(keep.attention, ({ heads }) => heads > 0, { heads: 0, kvHeads: 0 }, ["attention"]);
  thin(keep.ffn, ({ ffn }) => ffn > 0, { ffn: 0, experts: undefined }, ["ffn", "moe"]);

  const all = Array.from({ length: model.head.spec.hiddenSize }, (_, channel) => channel);
  const channels =
    hiddenSize < all.length ? best(all, hiddenSize, (channel) => importance?.channels[channel] ?? 0) : undefined;
  return { layers, channels };
}
