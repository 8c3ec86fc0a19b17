import { readdirSync, readFileSync } from "node:fs";
import { defineConfig } from "vitest/config";
import { BaseSequencer, type TestSpecification } from "vitest/node";

/** Started last, one of these would keep a single core busy after the rest are done. */
const SLOWEST = /interop\/(workload|repair|networks|webgpu|install)\.test/;

class SlowestFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    const isSlow = ({ moduleId }: TestSpecification): number => Number(SLOWEST.test(moduleId));
    return (await super.sort(files)).toSorted((a, b) => isSlow(b) - isSlow(a));
  }
}

/** Each core has a worker already. */
const env = { MTCLI_THREADS: "1", OMP_NUM_THREADS: "1" };

/** Importing the library anew takes a second, so only the files that change their process get one of their own. */
const CHANGES_PROCESS = /registerMode|process\.env|chdir|vi\.(stub|mock|spyOn|useFakeTimers)/;
const apart = readdirSync("tests/unit", { recursive: true, encoding: "utf8" })
  .map((name) => `tests/unit/${name.replaceAll("\\", "/")}`)
  .filter((path) => path.endsWith(".test.ts") && CHANGES_PROCESS.test(readFileSync(path, "utf8")));
const unit = { env, testTimeout: 120_000, hookTimeout: 120_000 };

export default defineConfig({
  test: {
    // The default leaves a core free, which on two cores is half of them.
    maxWorkers: "100%",
    sequence: { sequencer: SlowestFirst },
    projects: [
      { test: { ...unit, name: "unit", include: ["tests/unit/**/*.test.ts"], exclude: apart, isolate: false } },
      { test: { ...unit, name: "unit-apart", include: apart } },
      {
        test: {
          name: "interop",
          include: ["tests/interop/**/*.test.ts"],
          env,
          testTimeout: 900_000,
          hookTimeout: 900_000,
        },
      },
    ],
  },
});
