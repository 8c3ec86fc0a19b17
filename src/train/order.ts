import { Random } from "../tensor/random.js";

/**
 * Which of `count` batches comes at each place: all of them in a seeded order, then all in another, and so on. The
 * answer depends on the place alone, so the step number is all that a checkpoint needs to know of the data.
 */
export function epochOrder(count: number, seed: number, stream: string): (place: number) => number {
  const batches = Array.from({ length: count }, (_, index) => index);
  let current = { epoch: -1, order: batches };
  return (place) => {
    const epoch = Math.floor(place / count);
    if (epoch !== current.epoch) current = { epoch, order: new Random(seed, `${stream} ${epoch}`).shuffled(batches) };
    return current.order[place % count];
  };
}
