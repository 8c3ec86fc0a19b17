/** From the sensitivity map to a few sub-networks within the budget, which are then built and compared. */
import { solve } from "../../search/mip.js";
import { COST_NAMES, type Costs, type Space, type Subnet } from "./space.js";

/** For each dimension and choice. */
type Losses = readonly (readonly number[])[];

export const totalLoss = (losses: Losses, subnet: Subnet): number =>
  subnet.reduce((sum, choice, i) => sum + losses[i][choice], 0);

const distinct = (subnets: readonly Subnet[]): Subnet[] => [
  ...new Map(subnets.map((subnet) => [`${subnet}`, subnet])).values(),
];

const BISECTIONS = 40;

/** Model Optimizer's: each dimension takes its smallest choice within one allowance, and the allowance is bisected. */
export function binarySearch(space: Space, losses: Losses, count: number): Subnet[] {
  const within = (allowance: number): Subnet => losses.map((own) => own.findLastIndex((loss) => loss <= allowance));
  let [low, high] = [0, Math.max(0, ...losses.flat())];
  const met = [within(high)];
  for (let step = 0; step < BISECTIONS; step++) {
    const middle = (low + high) / 2;
    if (space.meets(within(middle))) [high, met[met.length]] = [middle, within(middle)];
    else low = middle;
  }
  return distinct(met).reverse().slice(0, count);
}

const ROUNDS = 12;

/**
 * A layer's cost is the product of two widths, and a MIP needs a sum. So costs are taken as they are around one
 * sub-network, and the solution becomes the next to take them around.
 */
async function leastLoss(space: Space, losses: Losses): Promise<Subnet> {
  let best = space.standIn();
  let around = best;
  const seen = new Set<string>();
  const margins: Costs = { flops: 0, params: 0 };
  for (let round = 0; round < ROUNDS; round++) {
    const base = space.costsOf(around);
    const groups = losses.map((own, dimension) =>
      own.map((score, choice) => {
        const { flops, params } = space.costsOf(around.with(dimension, choice));
        return { score, costs: { flops: flops - base.flops, params: params - base.params } };
      }),
    );
    const limits = Object.fromEntries(
      COST_NAMES.flatMap((name) =>
        name in space.budget ? [[name, Number(space.budget[name]) - base[name] - margins[name]]] : [],
      ),
    );
    const next = await solve<keyof Costs>({ groups, limits });
    if (!next) break;
    const meets = space.meets(next);
    if (meets && totalLoss(losses, next) < totalLoss(losses, best)) best = next;
    if (seen.has(`${next}`)) {
      if (meets) break;
      // It goes round in a circle of solutions that are just too large.
      for (const name of COST_NAMES)
        margins[name] += Math.max(0, space.costsOf(next)[name] - (space.budget[name] ?? Number.POSITIVE_INFINITY));
    }
    seen.add(`${next}`);
    around = next;
  }
  return best;
}

/** Cuts cost more together than alone, deep ones most. So each further solution raises the losses to a higher power. */
export async function mipSearch(space: Space, losses: Losses, count: number): Promise<Subnet[]> {
  const found: Subnet[] = [];
  for (let i = 0; i < count; i++)
    found.push(
      await leastLoss(
        space,
        losses.map((own) => own.map((loss) => loss ** (1 + i / 2))),
      ),
    );
  return distinct(found);
}
