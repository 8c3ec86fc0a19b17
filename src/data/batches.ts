export interface Batch {
  sequences: number;
  length: number;
  /** [sequences, length] */
  ids: Int32Array;
}

/**
 * Packs consecutive samples of one length into batches of at most `maxTokens`, in order. A longer sample gets a batch
 * to itself. Nothing is padded, so no statistic needs a mask.
 */
export function toBatches(samples: readonly Int32Array[], maxTokens: number): Batch[] {
  const batches: Batch[] = [];
  for (let start = 0; start < samples.length; ) {
    const { length } = samples[start];
    let sequences = 1;
    while (samples[start + sequences]?.length === length && (sequences + 1) * length <= maxTokens) sequences++;
    const ids = new Int32Array(sequences * length);
    for (let i = 0; i < sequences; i++) ids.set(samples[start + i], i * length);
    batches.push({ sequences, length, ids });
    start += sequences;
  }
  return batches;
}

export function tokenCount(batches: readonly Batch[]): number {
  return batches.reduce((sum, { ids }) => sum + ids.length, 0);
}
