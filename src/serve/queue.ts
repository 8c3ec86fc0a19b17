import { HttpError } from "./errors.js";

/** Runs up to `slots` jobs at once, and lets up to `maxWaiting` more wait their turn. */
export class Queue {
  private running = 0;
  private readonly waiting = new Set<() => void>();

  constructor(
    private readonly slots: number,
    private readonly maxWaiting: number,
  ) {}

  get load(): { running: number; waiting: number } {
    return { running: this.running, waiting: this.waiting.size };
  }

  requireRoom(): void {
    if (this.running < this.slots || this.waiting.size < this.maxWaiting) return;
    throw new HttpError(
      429,
      `The server is busy, with ${this.running} requests running and ${this.waiting.size} waiting. Try again shortly.`,
      "queue_full",
    );
  }

  /** A job whose `signal` is aborted gives up its place in the line. */
  async run<T>(signal: AbortSignal, job: () => Promise<T>): Promise<T> {
    signal.throwIfAborted();
    this.requireRoom();
    if (this.running < this.slots) this.running++;
    else await this.turn(signal);
    try {
      return await job();
    } finally {
      // The slot passes straight to the next in line, so that no newcomer takes it first.
      const [next] = this.waiting;
      if (next) next();
      else this.running--;
    }
  }

  private turn(signal: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      const start = (): void => {
        this.waiting.delete(start);
        signal.removeEventListener("abort", leave);
        resolve();
      };
      const leave = (): void => {
        this.waiting.delete(start);
        reject(signal.reason);
      };
      this.waiting.add(start);
      signal.addEventListener("abort", leave, { once: true });
    });
  }
}
