export interface Schedule {
  steps: number;
  /** The share of the steps over which the rate rises. */
  warmup: number;
}

const FLOOR = 1e-5;

/** The share of the peak rate at `step`, which counts from 1: a linear rise, then half a cosine down to a floor. */
export function rateAt({ steps, warmup }: Schedule, step: number): number {
  const rising = Math.max(1, Math.round(warmup * steps));
  if (steps <= rising) return 1;
  if (step <= rising) return step / rising;
  return FLOOR + ((1 - FLOOR) * (1 + Math.cos((Math.PI * (step - rising)) / (steps - rising)))) / 2;
}
