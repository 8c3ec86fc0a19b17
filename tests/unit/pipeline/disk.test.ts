import { existsSync, statSync } from "node:fs";
import { stat, statfs } from "node:fs/promises";
import { join } from "node:path";
import { expect, it, onTestFinished, vi } from "vitest";
import { listFiles } from "../../../src/core/files.js";
import { compress } from "../../../src/index.js";
import { requireRoom } from "../../../src/pipeline/disk.js";
import { prepareRun } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";

vi.mock("node:fs/promises", { spy: true });
const scratch = scratchFolders();

it("refuses a run that the disk cannot hold, but not one that only resumes", async () => {
  const run = await prepareRun(scratch());
  const withFree = (bavail: number) => vi.mocked(statfs).mockResolvedValue({ blocks: 1e9, bsize: 1, bavail });
  withFree(1000);
  await expect(compress(run)).rejects.toThrow(/needs about .* of disk, and .* has 1.0 kB free/);
  expect(existsSync(run.output)).toBe(false);

  withFree(1e9);
  let planned = 0;
  await compress(run, { onPlan: ({ disk_bytes }) => (planned = disk_bytes) });
  const used = (await listFiles(run.output)).reduce((sum, file) => sum + statSync(join(run.output, file)).size, 0);
  expect(used / planned).toSatisfy((share) => share > 0.7 && share < 2);
  withFree(planned - used);
  await compress(run);
});

it("does not hang on a drive that is not there", async () => {
  vi.mocked(stat).mockRejectedValue(Object.assign(new Error("no such drive"), { code: "ENOENT" }));
  onTestFinished(() => void vi.mocked(stat).mockReset());
  await expect(requireRoom("out", 1)).resolves.toBeUndefined();
});
