/** The sensitivity map: for each dimension, the order in which its units go, and the score lost with only it reduced. */
import { startTask } from "../../core/monitor.js";
import { type Examples, keyOfExamples } from "../../data/examples/source.js";
import { fingerprint } from "../../model/fingerprint.js";
import type { Network } from "../../model/network.js";
import { type Layer, layersOf } from "../../model/network-layers.js";
import { Bank } from "../../runtime/bank.js";
import { batchesFor, load, NetworkStream } from "../../runtime/network-stream.js";
import { elementCount } from "../../tensor/tensor.js";
import type { ModeContext } from "../mode.js";
import { gatherLayer, inputCount, isFittable, type LayerStatistics } from "../network/statistics.js";
import { inputsOf } from "../prune/chooser.js";
import { type Cuts, cut, margins } from "./cut.js";
import { openReader, type Reader } from "./readers.js";
import type { Scorer } from "./scorer.js";
import type { Dimension, Space } from "./space.js";

export interface Sensitivity {
  /** Places in the group's units, the least important first. */
  order: number[];
  /** For each choice. */
  losses: number[];
}

/** A score takes a pass over the data, so only so many choices of a dimension get one. The rest are interpolated. */
const MEASURED = 5;

/** At most this share of the units goes between two updates of the costs. */
const STEP = 1 / 12;

type StatisticsOf = (layer: Layer) => Promise<LayerStatistics | undefined>;

/** For each layer that reads the group, the columns of its matrix that each unit feeds. */
function columnsRead({ wiring, tracer }: Space, units: readonly number[]): { layer: Layer; columns: number[][] }[] {
  return layersOf(wiring).flatMap((layer) => {
    const trace = tracer.slices.get(layer.weight)?.find(({ axis }) => axis === 1 - layer.outputAxis);
    const isDepthwise = layer.groups > 1 && tracer.slices.get(layer.weight)?.length === 1;
    if (!trace || isDepthwise) return [];
    const channels = new Map(units.map((unit): [number, number[]] => [unit, []]));
    for (const [channel, id] of trace.ids.entries()) channels.get(tracer.unitOf(id))?.push(channel);
    const columns = [...channels.values()].map((own) => inputsOf(own, elementCount(layer.shape.slice(2))));
    return columns[0].length > 0 ? [{ layer, columns }] : [];
  });
}

/** The columns of a convolution's matrix that lie outside a kernel of that size. */
function tapsOutside(layer: Layer, size: number): number[] {
  const [kernel, lost] = [layer.shape.slice(2), margins(layer, size)];
  const isOutside = (column: number): boolean =>
    kernel.some((own, axis) => {
      const tap = Math.floor(column / elementCount(kernel.slice(axis + 1))) % own;
      return tap < lost[axis] || tap >= own - lost[axis];
    });
  return [...new Array(inputCount(layer)).keys()].filter(isOutside);
}

/** One pass through the original. The Hessians go to the bank, which spills them past the memory budget. */
async function surveyLayers(
  context: ModeContext,
  network: Network,
  examples: Examples,
  wanted: ReadonlySet<string>,
  bank: Bank,
): Promise<StatisticsOf> {
  const stream = new NetworkStream(context, examples.source, batchesFor(network, examples));
  const found = new Map<string, Omit<LayerStatistics, "hessian">>();
  const advance = startTask(context, "Measuring layers", network.blocks.length, "blocks");
  for (const [part] of network.blocks.map(({ parts }) => parts)) {
    const side = { ...(await load(part)), stream };
    for (const layer of layersOf(part).filter((own) => wanted.has(own.weight) && isFittable(own))) {
      const { hessian, ...rest } = await gatherLayer(context.backend, layer, side);
      await bank.set(layer.weight, hessian);
      found.set(layer.weight, rest);
    }
    await stream.advance(side, part.exit);
    advance();
  }
  await stream.free();
  return async ({ weight }) => {
    const rest = found.get(weight);
    return rest && { ...rest, hessian: await bank.get(weight) };
  };
}

/** Losses grow about as a power of what is removed, so their roots lie nearly on a line. A smaller choice never loses less. */
function interpolate(choices: readonly number[], measured: ReadonlyMap<number, number>): number[] {
  const known = [...measured.keys()];
  let most = 0;
  return choices.map((size, index) => {
    const [above, below] = [known.findLast((own) => own <= index), known.find((own) => own >= index)] as number[];
    const [from, to] = [above, below].map((own) => Math.sqrt(Math.max(0, Number(measured.get(own)))));
    most = Math.max(
      most,
      (from + (to - from) * ((choices[above] - size) / (choices[above] - choices[below] || 1))) ** 2,
    );
    return most;
  });
}

async function measure(
  space: Space,
  { choices, group, layer }: Dimension,
  open: (layer: Layer) => Promise<Reader>,
  scorer: Scorer,
): Promise<Sensitivity> {
  const read = group ? columnsRead(space, group.units) : [{ layer, columns: [] }];
  const readers: Reader[] = [];
  for (const own of read) readers.push(await open(own.layer));
  const order: number[] = [];
  const shrink = async (size: number, before: number): Promise<Cuts> => {
    if (!group) {
      const gone = new Set(tapsOutside(layer, before));
      await readers[0].remove(tapsOutside(layer, size).filter((column) => !gone.has(column)));
      return { units: new Set(), kernels: { [layer.weight]: size } };
    }
    while (order.length < choices[0] - size) {
      const gone = new Set(order);
      const costs = new Map([...group.units.keys()].filter((unit) => !gone.has(unit)).map((unit) => [unit, 0]));
      for (const [i, { columns }] of read.entries()) {
        for (const [unit, cost] of costs) costs.set(unit, cost + (await readers[i].costOf(columns[unit])));
      }
      const count = Math.min(choices[0] - size - order.length, Math.ceil(STEP * choices[0]));
      const taken = [...costs]
        .sort(([a, first], [b, second]) => first - second || b - a)
        .slice(0, count)
        .map(([unit]) => unit);
      for (const [i, { columns }] of read.entries()) await readers[i].remove(taken.flatMap((unit) => columns[unit]));
      order.push(...taken);
    }
    return { units: new Set(order.map((unit) => group.units[unit])), kernels: {} };
  };

  const last = choices.length - 1;
  // Closer together among the mild cuts, where the search mostly chooses.
  const picked =
    last <= MEASURED
      ? [...choices.keys()]
      : Array.from({ length: MEASURED }, (_, i) => Math.ceil(last * ((i + 1) / MEASURED) ** 1.3));
  const measured = new Map([[0, 0]]);
  for (let index = 1; index <= last; index++) {
    if (!picked.includes(index)) continue;
    const cuts = await shrink(choices[index], choices[[...measured.keys()].at(-1) as number]);
    const weights = { ...space.wiring.weights };
    for (const reader of readers) Object.assign(weights, await reader.weights());
    const loss = scorer.original - (await scorer.score(cut({ ...space.wiring, weights }, space.tracer, cuts)));
    measured.set(index, Number.isFinite(loss) ? loss : UNUSABLE);
  }
  return { order, losses: interpolate(choices, measured) };
}

/** Stands for a loss that is not finite, which JSON cannot hold. */
const UNUSABLE = 1e6;

/** It does not depend on the constraints, so a run with others finds it saved. */
export async function sensitivityMap(
  context: ModeContext,
  network: Network,
  space: Space,
  scorer: Scorer,
  examples: Examples,
  refits: boolean,
): Promise<Sensitivity[]> {
  const { dimensions } = space;
  const outline = dimensions.map(({ name, choices }) => [name, choices]);
  const stage = context.namedStage(
    "sensitivity",
    await fingerprint(network),
    outline,
    scorer.key,
    keyOfExamples(examples),
    refits,
  );
  const map: Sensitivity[] = [];
  for (const index of dimensions.keys()) {
    const saved = await stage.load<Sensitivity>(`dimension-${index}`);
    if (!saved) break;
    map.push(saved.data);
  }
  const rest = dimensions.slice(map.length);
  if (rest.length === 0) return map;

  const wanted = rest.flatMap(({ group, layer }) =>
    group ? columnsRead(space, group.units).map((own) => own.layer) : [layer],
  );
  const bank = new Bank(context.activations);
  const statisticsOf = await surveyLayers(
    context,
    network,
    examples,
    new Set(wanted.map(({ weight }) => weight)),
    bank,
  );
  const open = async (layer: Layer): Promise<Reader> =>
    openReader(context.backend, space.wiring, layer, await statisticsOf(layer), refits);
  const advance = startTask(context, "Measuring sensitivity", dimensions.length, "groups", map.length);
  for (const dimension of rest) {
    map.push((await stage.save(`dimension-${map.length}`, await measure(space, dimension, open, scorer))).data);
    advance();
  }
  await bank.clear();
  return map;
}
