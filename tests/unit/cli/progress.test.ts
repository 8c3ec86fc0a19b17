import { stripVTControlCharacters } from "node:util";
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { ProgressView } from "../../../src/cli/progress.js";

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

function screen(isTTY: boolean) {
  let written = "";
  const write = (text: string): boolean => {
    written += text;
    return true;
  };
  const view = new ProgressView({ isTTY, columns: 100, write } as unknown as NodeJS.WriteStream);
  /** What `work` wrote. */
  const during = (work: () => void): string => {
    written = "";
    work();
    return written;
  };
  const advance = (seconds: number, done: number, total: number, unit = "blocks"): string =>
    during(() => {
      vi.advanceTimersByTime(1000 * seconds);
      view.show({ type: "progress", task: "Work", done, total, unit });
    });
  return { view, during, advance };
}

test("a log gets a line for every block, and resumed blocks do not count towards the speed", () => {
  const { advance } = screen(false);
  expect([advance(0, 2, 5), advance(1, 3, 5), advance(79, 4, 5), advance(5, 5, 5)]).toEqual([
    "Work: 2/5 blocks\n",
    "Work: 3/5 blocks, 2 s left\n",
    "Work: 4/5 blocks, 40 s left\n",
    "Work: 5/5 blocks in 1 min 25 s\n",
  ]);
});

test("a log gets other progress every ten seconds", () => {
  const { advance } = screen(false);
  const lines = [0, 4, 4, 4, 4].map((seconds, i) => advance(seconds, i * 1e6, 6e6, "bytes"));
  expect(lines).toEqual(["Work: 0 B of 6.0 MB\n", "", "", "Work: 3.0 MB of 6.0 MB, 12 s left\n", ""]);
});

test("a terminal gets a bar on one line, which makes way for messages and for the summary", () => {
  const { view, during, advance } = screen(true);
  const CLEAR_LINE = "\u001b[2K";
  const drawn = advance(0, 0, 4) + advance(10, 1, 4);
  expect(drawn).not.toContain("\n");
  expect(stripVTControlCharacters(drawn)).toMatch(/Work █{6}░{18} 1\/4 blocks, 30 s left$/);

  const warning = during(() => view.show({ type: "warning", message: "Careful." }));
  expect(warning.split(CLEAR_LINE).map(stripVTControlCharacters).at(-1)).toBe("Warning: Careful.\n");
  expect(warning).toContain(CLEAR_LINE);
  expect(advance(10, 2, 4)).toContain("2/4 blocks, 20 s left");
  expect(stripVTControlCharacters(advance(20, 4, 4))).toMatch(/Work: 4\/4 blocks in 40 s\n$/);
  expect(vi.getTimerCount()).toBe(0);
});
