import cliProgress from "cli-progress";
import type { ProgressEvent } from "../core/monitor.js";
import { formatBytes, formatDuration } from "../core/units.js";

type Progress = Extract<ProgressEvent, { type: "progress" }>;

/** In a log, a line this often; but every block gets one, since a block is where a run can resume. */
const LINE_INTERVAL_MS = 10_000;

/** Shows progress on stderr: a bar on a terminal, and plain lines elsewhere. */
export class ProgressView {
  private bar?: cliProgress.SingleBar;
  private task?: { name: string; since: number; doneAtStart: number; lastLine: number };

  constructor(private readonly stream: NodeJS.WriteStream = process.stderr) {}

  readonly show = (event: ProgressEvent): void => {
    if (event.type === "progress") this.advance(event);
    else this.print(`${event.type === "warning" ? "Warning: " : ""}${event.message}\n`);
  };

  /** Writes text without tearing the bar, which comes back with the next event. */
  print(text: string): void {
    this.clear();
    this.stream.write(text);
  }

  clear(): void {
    this.bar?.stop();
    this.bar = undefined;
  }

  private advance({ task: name, done, total, unit }: Progress): void {
    const now = performance.now();
    if (this.task?.name !== name) {
      this.clear();
      this.task = { name, since: now, doneAtStart: done, lastLine: Number.NEGATIVE_INFINITY };
    }
    const { since, doneAtStart, lastLine } = this.task;
    const seconds = (now - since) / 1000;
    const count = unit === "bytes" ? `${formatBytes(done)} of ${formatBytes(total)}` : `${done}/${total} ${unit}`;
    if (done >= total) {
      this.task = undefined;
      this.print(`${name}: ${count} in ${formatDuration(seconds)}\n`);
      return;
    }
    // Work that was taken from an earlier run says nothing of the speed.
    const left =
      done > doneAtStart ? `, ${formatDuration((seconds * (total - done)) / (done - doneAtStart))} left` : "";
    if (this.stream.isTTY) {
      this.draw(done, total, { name, status: count + left });
    } else if (unit === "blocks" || now - lastLine >= LINE_INTERVAL_MS) {
      this.task.lastLine = now;
      this.stream.write(`${name}: ${count}${left}\n`);
    }
  }

  private draw(done: number, total: number, labels: { name: string; status: string }): void {
    if (!this.bar) {
      const options = {
        stream: this.stream,
        format: "{name} {bar} {status}",
        barsize: 24,
        clearOnComplete: true,
        linewrap: true,
      };
      this.bar = new cliProgress.SingleBar(options, cliProgress.Presets.shades_classic);
      this.bar.start(total, done, labels);
    }
    this.bar.update(done, labels);
  }
}
