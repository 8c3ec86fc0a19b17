/** Which of some independent pieces of work a process does. With no `index` it does none, only what they all need. */
export interface Share {
  readonly index?: number;
  readonly count: number;
}

/** In turns rather than in runs, as the cost of a piece often follows its place. */
export function isOwn({ index, count }: Share, piece: number): boolean {
  return piece % count === index;
}

/** Ends a process's run once its share is done: what comes next needs the other shares too. */
export class ShareDone extends Error {}
