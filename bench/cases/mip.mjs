/** The search's MIP at the size of a 70B model: 80 layers, 25 choices for each sub-block, two budgets. */
import { solve } from "../../dist/search/mip.js";
import { Random } from "../../dist/tensor/random.js";

const MOST_SECONDS = 5;

/** Five widths at five precisions, with errors that grow as either falls, and a sensitivity of the sub-block's own. */
function choices(random, isAttention) {
  const sensitivity = 10 ** (-3 + 2 * random.uniform());
  return [1, 0.75, 0.5, 0.25, 0.125].flatMap((share) =>
    [16, 8, 6, 4, 3].map((bits) => ({
      score: sensitivity * ((1 - share) ** 2 + 30 * share * 4 ** -bits) * (0.8 + 0.4 * random.uniform()),
      costs: { bytes: ((isAttention ? 151e6 : 705e6) * share * bits) / 8, kvHeads: isAttention ? 8 * share : 0 },
    })),
  );
}

export default async function mip({ smoke }) {
  const layers = smoke ? 4 : 80;
  const rows = [["seed", "time, s", "score"]];
  const failures = [];
  for (const seed of [0, 1, 2, 3, 4]) {
    const random = new Random(seed);
    const groups = Array.from({ length: 2 * layers }, (_, index) => choices(random, index % 2 === 0));
    const start = performance.now();
    const solution = await solve({ groups, limits: { bytes: layers * 856e6 * 0.45, kvHeads: layers * 5 } });
    const seconds = (performance.now() - start) / 1000;
    rows.push([
      seed,
      seconds.toFixed(2),
      solution.reduce((sum, i, group) => sum + groups[group][i].score, 0).toFixed(4),
    ]);
    if (seconds > MOST_SECONDS) failures.push(`seed ${seed} took more than ${MOST_SECONDS} s`);
  }
  return { title: `The MIP for ${layers} layers with 25 choices for each sub-block`, rows, failures };
}
