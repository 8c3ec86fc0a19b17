/** The sub-networks that are searched, and what each costs. It follows from shapes alone. */
import { ConfigError } from "../../core/errors.js";
import { formatCount } from "../../core/units.js";
import { sizeOf } from "../../model/model.js";
import { type Network, type Wiring, wiringOf } from "../../model/network.js";
import { type Layer, layersOf, macsOf, skippedLayers, totalMacs } from "../../model/network-layers.js";
import { InfeasibleError, shareOf } from "../../search/constraints.js";
import { elementCount } from "../../tensor/tensor.js";
import type { FastnasConfig, Rule } from "./config.js";
import { keepsCentre } from "./cut.js";
import { type Frozen, frozenLayers, type Group, groupsOf, isNorm } from "./groups.js";
import { rulesOf } from "./rules.js";
import { traceChannels } from "./trace-rules.js";
import type { Tracer } from "./tracer.js";

/** One parameter of the search. Its choices fall from the original's size: units of a group, or taps of a kernel. */
export type Dimension = { readonly name: string; readonly choices: readonly number[] } & (
  | { group: Group; layer?: undefined }
  | { layer: Layer; group?: undefined }
);

/** The index of the choice for each dimension. */
export type Subnet = readonly number[];

/** `flops` are multiply-accumulates for one sample. */
export type Costs = Record<"flops" | "params", number>;
export const COST_NAMES = ["flops", "params"] as const;

const RATIOS = Array.from({ length: 20 }, (_, i) => (i + 1) / 20);

/** Fine enough for a narrow layer to have choices, and a multiple of the vector width for a wide one. */
const autoDivisor = (channels: number): number => Math.min(8, 2 ** Math.floor(Math.log2(Math.max(1, channels / 8))));

/** In units. A layer with no rule of its own takes the section's, and a norm with none allows any width. */
function widthsOf(
  { units, unitSize, members }: Group,
  rules: readonly (Rule | undefined)[],
  config: FastnasConfig,
): number[] {
  const channels = units.length * unitSize;
  const allowed = members.flatMap((member, i) => {
    const rule = rules[i];
    if (!rule && isNorm(member)) return [];
    const asked = rule?.channel_divisor ?? rule?.feature_divisor ?? config.channel_divisor;
    const divisor = asked === "auto" ? autoDivisor(channels) : asked;
    let step = divisor;
    while (step % unitSize !== 0) step += divisor;
    const ratios = rule?.channels_ratio ?? rule?.features_ratio ?? config.channels_ratio ?? RATIOS;
    return [ratios.map((ratio) => (step * Math.max(1, Math.round((ratio * channels) / step))) / unitSize)];
  });
  const smaller = allowed[0].filter((width) => width < units.length && allowed.every((own) => own.includes(width)));
  return [...new Set([units.length, ...smaller])].sort((a, b) => b - a);
}

function kernelsOf(layer: Layer, sizes: readonly number[]): number[] {
  const full = Math.max(...layer.shape.slice(2));
  return [...new Set([full, ...sizes.filter((size) => size < full && keepsCentre(layer, size))])].sort((a, b) => b - a);
}

/** A weight's share that is left is a product over its axes. On each, every dimension takes its part away. */
interface Term extends Costs {
  axes: { dimension: number; lost: number[] }[][];
}

export class Space {
  readonly wiring: Wiring;
  readonly tracer: Tracer;
  readonly dimensions: Dimension[] = [];
  readonly frozen: Frozen[];
  readonly original: Costs;
  readonly budget: Partial<Costs> = {};
  private readonly terms: Term[];

  /** Throws if no sub-network meets the constraints. */
  constructor(network: Network, config: FastnasConfig) {
    this.wiring = wiringOf(network);
    this.tracer = traceChannels(this.wiring);
    this.frozen = [...skippedLayers(this.wiring), ...frozenLayers(this.tracer)];
    const rules = rulesOf(this.tracer, config.rules);
    for (const group of groupsOf(this.tracer)) {
      const stopped = group.members.find(({ node }) => rules.get(node) === null);
      const choices = stopped
        ? []
        : widthsOf(
            group,
            group.members.map(({ node }) => rules.get(node) ?? undefined),
            config,
          );
      if (choices.length > 1) this.dimensions.push({ name: group.name, choices, group });
      else
        this.frozen.push({
          layer: group.name,
          reason: stopped ? `a rule freezes ${stopped.name}` : "the ratios and the divisor allow no smaller width",
        });
    }
    const layers = layersOf(this.wiring);
    for (const layer of layers.filter(({ node }) => node.op === "Conv")) {
      const choices = kernelsOf(layer, rules.get(layer.node)?.kernel_size ?? []);
      if (choices.length > 1) this.dimensions.push({ name: `${layer.name} (kernel)`, choices, layer });
    }
    this.original = { flops: totalMacs(network), params: sizeOf(network).parameters };
    this.terms = Object.entries(this.wiring.weights).map(([name, { shape }]) => {
      const layer = layers.find(({ weight }) => weight === name);
      return {
        params: elementCount(shape),
        flops: layer ? macsOf(network, layer.node) / network.trial.batch : 0,
        axes: this.axesOf(name),
      };
    });

    for (const name of COST_NAMES) {
      const bound = config.constraints[name];
      if (bound) this.budget[name] = shareOf(bound, this.original[name]);
    }
    this.requireFeasible(config);
  }

  /** Every dimension at that share of the way from its largest choice to its smallest. */
  evenly(share: number): Subnet {
    return this.dimensions.map(({ choices }) => Math.round(share * (choices.length - 1)));
  }

  /** The largest such sub-network that meets the budget. */
  standIn(): Subnet {
    return Array.from({ length: 101 }, (_, i) => this.evenly(i / 100)).find((subnet) => this.meets(subnet)) as Subnet;
  }

  costsOf(subnet: Subnet): Costs {
    const costs = { ...this.original };
    for (const term of this.terms) {
      const left = term.axes.reduce(
        (share, own) => share * own.reduce((rest, { dimension, lost }) => rest - lost[subnet[dimension]], 1),
        1,
      );
      for (const name of COST_NAMES) costs[name] -= term[name] * (1 - left);
    }
    return { flops: Math.round(costs.flops), params: Math.round(costs.params) };
  }

  meets(subnet: Subnet): boolean {
    const costs = this.costsOf(subnet);
    return COST_NAMES.every((name) => costs[name] <= (this.budget[name] ?? Number.POSITIVE_INFINITY));
  }

  private axesOf(weight: string): Term["axes"] {
    const { tracer, dimensions } = this;
    const channels = (tracer.slices.get(weight) ?? []).map(({ ids }) => {
      const counts = new Map<number, number>();
      for (const unit of ids.map((id) => tracer.unitOf(id))) counts.set(unit, (counts.get(unit) ?? 0) + 1);
      return dimensions.flatMap(({ group, choices }, dimension) => {
        const each = group && counts.get(group.units[0]);
        return each ? [{ dimension, lost: choices.map((width) => ((choices[0] - width) * each) / ids.length) }] : [];
      });
    });
    const taps = dimensions.flatMap(({ layer, choices }, dimension) => {
      if (layer?.weight !== weight) return [];
      const kernel = layer.shape.slice(2);
      return [
        [
          {
            dimension,
            lost: choices.map(
              (size) => 1 - elementCount(kernel.map((own) => Math.min(own, size))) / elementCount(kernel),
            ),
          },
        ],
      ];
    });
    return [...channels, ...taps];
  }

  private requireFeasible({ constraints }: FastnasConfig): void {
    if (Object.keys(this.budget).length === 0)
      throw new ConfigError("fastnas needs a bound, such as fastnas.constraints.flops=75%.");
    const least = this.costsOf(this.evenly(1));
    const missed = COST_NAMES.filter((name) => least[name] > (this.budget[name] ?? Number.POSITIVE_INFINITY));
    if (missed.length === 0) return;
    const nearest = missed.map(
      (name) =>
        `${name}=${least[name]} (${formatCount(least[name])}, ${Math.ceil((1000 * least[name]) / this.original[name]) / 10}%)`,
    );
    throw new InfeasibleError(
      [
        `No sub-network meets fastnas.constraints (${missed.map((name) => `${name}=${constraints[name]}`).join(", ")}).`,
        `The smallest bound that can be met is ${nearest.join(", ")}. Ask for that, or allow smaller widths.`,
        ...describeFrozen(this.frozen),
      ].join(" "),
    );
  }
}

const SHOWN = 6;

export function describeFrozen(frozen: readonly Frozen[]): string[] {
  const lines = frozen.slice(0, SHOWN).map(({ layer, reason }) => `${layer} is frozen: ${reason}.`);
  return frozen.length > SHOWN ? [...lines, `So are ${frozen.length - SHOWN} more, which the report lists.`] : lines;
}
