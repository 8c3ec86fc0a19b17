/** Which inputs of a sub-block's last layer to remove. Removing them removes the channels or heads that feed them. */

/** Units are runs of `span` consecutive inputs: an FFN channel, a query head, or a KV group. */
export interface Cut {
  span: number;
  /** The units that are still there. */
  units: readonly number[];
  /** How many of them must go. */
  count: number;
  /** Whether a unit may go, after those that went already. By default, any may. */
  allows?: (unit: number, removed: readonly number[]) => boolean;
}

/** Gives the units to remove, least important first. A later cut goes on from what the earlier ones left. */
export type Chooser = (cut: Cut) => Promise<number[]>;

/** Takes the units with the least cost that the cut allows. Of equal costs, the later unit goes. */
export function cheapest(
  { units, allows }: Cut,
  count: number,
  cost: (unit: number) => number,
  removed: number[] = [],
): number[] {
  const taken: number[] = [];
  for (const unit of units.filter((own) => !removed.includes(own)).sort((a, b) => cost(a) - cost(b) || b - a)) {
    if (taken.length === count) break;
    if (allows?.(unit, [...removed, ...taken]) ?? true) taken.push(unit);
  }
  return taken;
}

/** @param scoresFor the importance of every unit of that span */
export function byScores(scoresFor: (span: number) => Promise<ArrayLike<number>>): Chooser {
  return async (cut) => {
    const scores = await scoresFor(cut.span);
    return cheapest(cut, cut.count, (unit) => scores[unit]);
  };
}

/** The inputs that these units cover. */
export function inputsOf(units: readonly number[], span: number): number[] {
  return units.flatMap((unit) => Array.from({ length: span }, (_, offset) => unit * span + offset));
}
