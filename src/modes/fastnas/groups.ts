/** Units that are in the same places, as often, can stand in for each other. Such a group's width is one parameter. */
import type { Member, Tracer } from "./tracer.js";

export interface Group {
  /** That of the first layer that makes its channels. */
  readonly name: string;
  readonly units: readonly number[];
  /** The layers and norms that have its channels. */
  readonly members: readonly Member[];
  /** How many of that first layer's channels one unit is. */
  readonly unitSize: number;
}

export interface Frozen {
  layer: string;
  reason: string;
}

export const isNorm = ({ node }: Member): boolean => node.op.endsWith("Normalization");

export function groupsOf(t: Tracer): Group[] {
  const places = new Map<number, number[]>();
  for (const [place, { ids }] of [...t.traces.values(), ...[...t.slices.values()].flat()].entries()) {
    for (const unit of ids.filter((id) => !t.whyFrozen(id)).map((id) => t.unitOf(id)))
      places.get(unit)?.push(place) ?? places.set(unit, [place]);
  }
  const alike = new Map<string, number[]>();
  for (const [unit, own] of places) alike.get(`${own}`)?.push(unit) ?? alike.set(`${own}`, [unit]);

  const names = new Map<string, number>();
  return [...alike.values()].flatMap((units): Group[] => {
    const sizeIn = ({ ids }: Member): number => ids.filter((id) => t.unitOf(id) === units[0]).length;
    const members = t.members.filter(sizeIn);
    const first = members.find((member) => !isNorm(member));
    if (!first) return [];
    // A layer's channels can fall into several groups, as where they are split.
    const number = (names.get(first.name) ?? 0) + 1;
    names.set(first.name, number);
    return [{ name: number > 1 ? `${first.name} (${number})` : first.name, units, members, unitSize: sizeIn(first) }];
  });
}

/** The layers whose output channels must stay, all or some. */
export function frozenLayers(t: Tracer): Frozen[] {
  return t.members.flatMap((member) => {
    const reasons = member.ids.flatMap((id) => t.whyFrozen(id) ?? []);
    if (isNorm(member) || reasons.length === 0) return [];
    return [
      {
        layer: member.name,
        reason: `${reasons.length < member.ids.length ? `${reasons.length} of its` : "its"} channels ${reasons[0]}`,
      },
    ];
  });
}
