export type ProgressEvent =
  | {
      type: "progress";
      task: string;
      done: number;
      total: number;
      /** What is counted, in the plural: "blocks", "tokens", "bytes". */
      unit: string;
    }
  | { type: "note" | "warning"; message: string };

/** How a caller watches and stops long work. The library itself prints nothing. */
export interface Monitor {
  onProgress?: (event: ProgressEvent) => void;
  signal?: AbortSignal;
}

export function note(monitor: Monitor, message: string): void {
  monitor.onProgress?.({ type: "note", message });
}

export function warn(monitor: Monitor, message: string): void {
  monitor.onProgress?.({ type: "warning", message });
}

/** Announces a task and returns the function that advances it, which throws once the caller has aborted. */
export function startTask(
  monitor: Monitor,
  task: string,
  total: number,
  unit: string,
  alreadyDone = 0,
): (count?: number) => void {
  let done = alreadyDone;
  const advance = (count = 1): void => {
    done += count;
    monitor.onProgress?.({ type: "progress", task, done, total, unit });
    monitor.signal?.throwIfAborted();
  };
  advance(0);
  return advance;
}
