/** A fault at one of a run's changes to the disk, for some of them, spread evenly. MTCLI_RUNS sets how many. */
import { cpSync, existsSync, readdirSync } from "node:fs";
import { constants } from "node:os";
import { join } from "node:path";
import { afterEach, expect, test, vi } from "vitest";
import { move, writeWhole } from "../../../src/core/files.js";
import { type CompressConfig, compress, MtcliError } from "../../../src/index.js";
import { digestsOf, failureOf, prepareRun, readJson } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";

/** `watch` is called before each change, and in the middle of each write. It may throw. */
const disk = vi.hoisted(() => ({ watch: (_call: string): void => {} }));

vi.mock("node:fs/promises", async (original) => {
  const fs = await original<typeof import("node:fs/promises")>();
  const watched =
    (call: "mkdir" | "rename" | "rm" | "link") =>
    async (...args: [string, never]) => {
      disk.watch(call);
      return fs[call](...args);
    };
  return {
    ...fs,
    ...{ mkdir: watched("mkdir"), rename: watched("rename"), rm: watched("rm"), link: watched("link") },
    async writeFile(path: string, data: string | Uint8Array, options?: { flag: string }) {
      const bytes = Buffer.from(data);
      await fs.writeFile(path, bytes.subarray(0, bytes.length >> 1), options);
      disk.watch("write");
      await fs.appendFile(path, bytes.subarray(bytes.length >> 1));
    },
    async open(path: string, flags?: string) {
      const file = await fs.open(path, flags);
      const write = file.write.bind(file);
      let pieces = 0;
      return Object.assign(file, {
        async write(...args: [Uint8Array, number, number]) {
          if (++pieces === 2) disk.watch("write");
          return write(...args);
        },
      });
    },
  };
});

const scratch = scratchFolders();
afterEach(() => {
  disk.watch = () => {};
  vi.restoreAllMocks();
});

const RUNS = Number(process.env.MTCLI_RUNS ?? 4);
const config = {
  ...(await prepareRun(scratch())),
  modes: ["prune", "bypass", "quantize"],
  prune: { ffn_size: 32 },
  bypass: { training_tokens: 64 },
  export: ["hf", "onnx"],
} satisfies CompressConfig;

const needsRoom = (call: string): boolean => call !== "rm";
const calls: string[] = [];
disk.watch = (call) => calls.push(call);
await compress(config);
disk.watch = () => {};
const exportsIn = (output: string) => config.export.map((format) => digestsOf(join(output, format)));
const unbroken = exportsIn(config.output);

function spread(count: number): number[] {
  const runs = Math.min(RUNS, count);
  return Array.from({ length: runs }, (_, i) => Math.floor(((i + 0.8) * count) / runs));
}

async function expectWholeOrAbsentThenResume(output: string): Promise<void> {
  for (const [index, format] of config.export.entries()) {
    // The model card is added once the export has been checked.
    const { "README.md": _, ...whole } = unbroken[index];
    if (existsSync(join(output, format)))
      expect([whole, unbroken[index]]).toContainEqual(digestsOf(join(output, format)));
  }
  if (existsSync(join(output, "report.json"))) {
    expect(Object.keys(readJson(output, "report.json").exports)).toEqual(config.export);
    expect(exportsIn(output)).toEqual(unbroken);
  }
  const { warnings } = await compress({ ...config, output });
  expect(warnings.filter((warning) => /damaged/.test(warning))).toEqual([]);
  expect(exportsIn(output)).toEqual(unbroken);
  expect(readdirSync(output).sort()).toEqual(readdirSync(config.output).sort());
}

test("what a kill would leave at any change resumes to the same bytes", async () => {
  const [output, chosen] = [scratch(), spread(calls.length)];
  const states: string[] = [];
  let count = 0;
  disk.watch = () => {
    if (chosen.includes(count++)) cpSync(output, states[states.push(scratch()) - 1], { recursive: true });
  };
  await compress({ ...config, output });
  disk.watch = () => {};
  expect(states).toHaveLength(chosen.length);
  for (const state of states) await expectWholeOrAbsentThenResume(state);
});

const FAILURES = [
  { code: "ENOSPC", errno: -constants.errno.ENOSPC },
  { code: `Unknown system error -${constants.errno.EDQUOT}`, errno: -constants.errno.EDQUOT },
];

test.each(spread(calls.filter(needsRoom).length))("a disk that is full from change %i on says so", async (first) => {
  const output = scratch();
  let count = 0;
  disk.watch = (call) => {
    if (needsRoom(call) && count++ >= first) throw Object.assign(new Error("no room"), FAILURES[first % 2]);
  };
  const error = await failureOf(compress({ ...config, output }));
  disk.watch = () => {};
  expect(error).toBeInstanceOf(MtcliError);
  expect(error.message).toMatch(/disk is full.*resume|Cannot write to the output .*no room/);
  await expectWholeOrAbsentThenResume(output);
});

test("a single file that cannot be written leaves nothing", async () => {
  const folder = scratch();
  disk.watch = (call) => {
    if (call === "write") throw new Error("no room");
  };
  await expect(writeWhole(join(folder, "report.json"), "{}")).rejects.toThrow("no room");
  expect(readdirSync(folder)).toEqual([]);
});

test("on Windows, and only there, a rename waits for a reader to leave", async () => {
  const [from, to] = [scratch(), join(scratch(), "hf")];
  let busy = 3;
  disk.watch = () => {
    if (busy-- > 0) throw Object.assign(new Error("in use"), { code: "EPERM" });
  };
  const platform = vi.spyOn(process, "platform", "get").mockReturnValue("linux");
  await expect(move(from, to)).rejects.toThrow("in use");
  platform.mockReturnValue("win32");
  await move(from, to);
  expect(existsSync(to)).toBe(true);
});
