import { constants } from "node:os";
import type { Monitor } from "../core/monitor.js";

/** The user stopped the command. */
export class Interrupted extends Error {
  /** As shells report a signal. */
  readonly status: number;

  constructor(signal: "SIGINT" | "SIGTERM", message: string) {
    super(message);
    this.status = 128 + constants.signals[signal];
  }
}

/** A terminal signals the whole process group, and a wrapper such as npx then passes the same signal on. */
const ECHO_MS = 500;

/** Runs `work` with progress on stderr. Ctrl-C stops it at the next safe point, and a second one at once. */
export async function watch<T>(
  work: (monitor: Monitor, print: (text: string) => void) => Promise<T>,
  whenStopped = "Stopped.",
): Promise<T> {
  const { ProgressView } = await import("./progress.js");
  const view = new ProgressView();
  const controller = new AbortController();
  let stoppedAt = 0;
  const stop = (signal: "SIGINT" | "SIGTERM"): void => {
    const interrupted = new Interrupted(signal, whenStopped);
    if (!controller.signal.aborted) stoppedAt = performance.now();
    else if (performance.now() - stoppedAt > ECHO_MS) process.exit(interrupted.status);
    controller.abort(interrupted);
  };
  process.on("SIGINT", stop).on("SIGTERM", stop);
  try {
    return await work({ signal: controller.signal, onProgress: view.show }, (text) => view.print(text));
  } finally {
    view.clear();
    process.off("SIGINT", stop).off("SIGTERM", stop);
  }
}
