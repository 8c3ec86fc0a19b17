/** ONNX Runtime tells where it put each node only in a profile, so a session's first run is profiled. */
import { mkdtemp, readdir, readFile, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";

export interface Profile {
  /** For the session's options. */
  readonly prefix: string;
  /** Once the session has ended its profiling. Removes the file. */
  operatorsOnCpu(): Promise<string[]>;
}

interface ProfileEvent {
  args?: { op_name?: string; provider?: string };
}

export async function startProfile(): Promise<Profile> {
  const folder = await mkdtemp(join(tmpdir(), "mtcli-profile-"));
  return {
    prefix: join(folder, "run"),
    async operatorsOnCpu() {
      try {
        const [file] = await readdir(folder);
        const events: ProfileEvent[] = file ? JSON.parse(await readFile(join(folder, file), "utf8")) : [];
        return events.flatMap(({ args }) =>
          args?.provider === "CPUExecutionProvider" && args.op_name ? [args.op_name] : [],
        );
      } finally {
        await rm(folder, { recursive: true, force: true });
      }
    },
  };
}
