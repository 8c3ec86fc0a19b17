/** Shared runs shorter than this are ordinary: stock phrases, names, quotations. */
const LONGEST_RUN = 64;
/** A phrase of this many tokens that recurs in the evaluation samples is boilerplate. */
const PHRASE = 16;
const MULTIPLIER = 0x01000193;

/**
 * The indices of the windows of `ids` that share a run of tokens with an evaluation sample. Runs are sought in the
 * whole stream, not window by window, so a window that holds only the end of a shared passage is found too.
 */
export function overlappingWindows(ids: Int32Array, seqLen: number, evaluation: readonly Int32Array[]): Set<number> {
  const shortest = evaluation.reduce((least, sample) => Math.min(least, sample.length), LONGEST_RUN);
  const run = Math.min(shortest, Math.ceil(seqLen / 2));
  const runs = distinctiveRuns(evaluation, run);
  const windows = new Set<number>();
  for (const [start, hash] of rollingHashes(ids, run).entries()) {
    if (!runs.get(hash)?.every((id, i) => id === ids[start + i])) continue;
    windows.add(Math.floor(start / seqLen));
    windows.add(Math.floor((start + run - 1) / seqLen));
  }
  return windows;
}

/**
 * The samples' runs by hash, less those that are mostly boilerplate. Leaving out only the runs that recur would not
 * do: the end of a system prompt with the user's first word occurs once here, yet in many other conversations.
 */
function distinctiveRuns(samples: readonly Int32Array[], run: number): Map<number, Int32Array> {
  const phrase = Math.min(PHRASE, run);
  const phrases = samples.map((sample) => rollingHashes(sample, phrase));
  const counts = new Map<number, number>();
  for (const hashes of phrases) for (const hash of hashes) counts.set(hash, (counts.get(hash) ?? 0) + 1);

  const runs = new Map<number, Int32Array>();
  for (const [index, sample] of samples.entries()) {
    const boilerplate = new Uint8Array(sample.length);
    for (const [start, hash] of phrases[index].entries()) {
      if (counts.get(hash) !== 1) boilerplate.fill(1, start, start + phrase);
    }
    for (const [start, hash] of rollingHashes(sample, run).entries()) {
      const common = boilerplate.subarray(start, start + run).reduce((sum, flag) => sum + flag, 0);
      if (common <= run / 2) runs.set(hash, sample.subarray(start, start + run));
    }
  }
  return runs;
}

/** The Rabin–Karp hash, modulo 2³², of the `length` ids that start at each position. */
function rollingHashes(ids: Int32Array, length: number): Int32Array {
  const hashes = new Int32Array(Math.max(0, ids.length - length + 1));
  let leavingWeight = 1;
  for (let i = 0; i < length; i++) leavingWeight = Math.imul(leavingWeight, MULTIPLIER);
  for (let i = 0, hash = 0; i < ids.length; i++) {
    hash = (Math.imul(hash, MULTIPLIER) + ids[i] - (i < length ? 0 : Math.imul(ids[i - length], leavingWeight))) | 0;
    if (i >= length - 1) hashes[i - length + 1] = hash;
  }
  return hashes;
}
