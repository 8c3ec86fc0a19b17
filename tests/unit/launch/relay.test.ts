import {
  chmodSync,
  chownSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { afterEach, describe, expect, test, vi } from "vitest";
import { cancelRunning, flush, handshake, relayStatus, runThrough } from "../../../src/launch/relay/client.js";
import { NAMES, RelayFolder, TIMES } from "../../../src/launch/relay/folder.js";
import { serveRelay } from "../../../src/launch/relay/server.js";
import { failureOf } from "../../support/failure.js";
import { AWKWARD, isGone, pidIn, until } from "../../support/launches.js";
import { runCliAsync } from "../../support/processes.js";
import { scratchFolders } from "../../support/scratch.js";

const scratch = scratchFolders();
const QUICK = { ...TIMES, poll: 5, grace: 200 };
const WAITS = "echo $$ > pid; exec sleep 100";
const stops: (() => Promise<unknown>)[] = [];
afterEach(async () => {
  for (const stop of stops.splice(0)) await stop();
});

/** The server and the client each have their own view of the folder, so that a test can step into one. */
async function startRelay(workdir = scratch(), owner?: number) {
  const [served, folder] = [0, 1].map(() => new RelayFolder(join(workdir, ".relay"), owner, QUICK));
  const [controller, said] = [new AbortController(), [] as string[]];
  const ended = serveRelay(served, workdir, {
    signal: controller.signal,
    onProgress: (event) => void ("message" in event && said.push(event.message)),
  });
  const stop = () => {
    controller.abort();
    return ended.catch(() => {});
  };
  stops.push(stop);
  await Promise.race([ended, until(() => said.length > 0)]);
  const run = async (text: string, timeoutMs = 90_000, signal?: AbortSignal) => {
    let output = "";
    const status = await runThrough(folder, text, { timeoutMs, signal, onOutput: (bytes) => (output += bytes) });
    return { status, output };
  };
  return { served, folder, run, stop, ended, said, workdir, pid: () => pidIn(join(workdir, "pid")) };
}

/** Calls `step` just before the folder publishes a file whose name matches. */
function beforePublishing(folder: RelayFolder, pattern: RegExp, step: () => unknown) {
  const publish = folder.publish.bind(folder);
  vi.spyOn(folder, "publish").mockImplementation(async (name, text) => {
    if (pattern.test(name)) await step();
    await publish(name, text);
  });
}

test("commands run one at a time, in order, and leave no files", async () => {
  const { run, folder, workdir } = await startRelay();
  const first = run(
    "echo $$ > pid; until [ -e go ]; do sleep 0.01; done; echo out; echo err >&2; echo 1 > order; exit 7",
  );
  await pidIn(join(workdir, "pid"));
  const second = run("echo 2 >> order; kill -9 $$");
  await until(async () => (await folder.queue()).length === 1);
  const third = run("cat order");
  await until(async () => (await folder.queue()).length === 2);
  expect(await relayStatus(folder)).toMatchObject({
    handshake: "complete",
    running: expect.stringMatching(/^\d{19}_\d+$/),
    pending: 2,
  });
  await expect(flush(folder)).rejects.toThrow("is running");
  writeFileSync(join(workdir, "go"), "");
  expect(await Promise.all([first, second, third])).toEqual([
    { status: 7, output: "out\nerr\n" },
    { status: 137, output: "" },
    { status: 0, output: "1\n2\n" },
  ]);
  expect([await folder.list("cmd"), await folder.list("result")]).toEqual([[], []]);
});

test("the command line passes words as typed, and the status back", async () => {
  const { folder } = await startRelay();
  const words = ["bash", "-c", 'printf "%s\\0" "$@"; exit 5', "-", ...AWKWARD];
  const { status, stdout } = await runCliAsync(["relay", "run", "--relay-dir", folder.path, "--", ...words]);
  expect([status, stdout.split("\0")]).toEqual([5, [...AWKWARD, ""]]);
});

test("a client that writes the protocol's files by itself is served, and sees the status before running goes", async () => {
  const { served, folder } = await startRelay();
  let running: string | undefined;
  beforePublishing(served, /exit$/, async () => (running = await folder.read("running")));
  writeFileSync(folder.at("client.ready"), "host:1:now\n");
  await until(() => existsSync(folder.at("handshake.done")));
  await folder.publish("cmd/1_2.sh", "echo $$; exit 3");
  await until(() => existsSync(folder.at("result/1_2.exit")));
  expect([await folder.read("result/1_2.exit"), running]).toEqual(["3", `1_2:${await folder.read("result/1_2.log")}`]);
});

test("a malformed status is 1, and a command that cannot start is 126", async () => {
  const { served, run } = await startRelay();
  expect(await run("a\0b")).toEqual({ status: 126, output: expect.stringContaining("Cannot start") });
  const publish = served.publish.bind(served);
  vi.spyOn(served, "publish").mockImplementation((name, text) => publish(name, name.endsWith("exit") ? "" : text));
  expect((await run("true")).status).toBe(1);
});

test("a flush ends a waiting client, and the next one shakes hands again", async () => {
  const { served, folder, run } = await startRelay();
  const paused = vi.spyOn(served, "queue").mockResolvedValue([]);
  const waiting = failureOf(run("touch ran"));
  await until(async () => (await folder.queue()).length === 1);
  await flush(folder);
  expect((await waiting).message).toContain("taken out of the queue");
  paused.mockRestore();
  expect(await run("ls")).toEqual({ status: 0, output: "" });
});

describe("races", () => {
  test("a cancel appears whole: what is written is another name, which is then renamed", async () => {
    const { served, folder, run, pid } = await startRelay();
    const running = run(WAITS);
    await pid();
    const read = served.read.bind(served);
    const hidden = vi
      .spyOn(served, "read")
      .mockImplementation(async (name) => (name === "cancel" ? undefined : read(name)));
    writeFileSync(folder.at("cancel"), "old");
    const { ino } = statSync(folder.at("cancel"));
    const cancelled = cancelRunning(folder);
    await until(async () => (await folder.read("cancel")) !== "old");
    expect(statSync(folder.at("cancel")).ino).not.toBe(ino);
    hidden.mockRestore();
    await cancelled;
    expect(await running).toEqual({ status: 130, output: "[cancelled]\n" });
  });

  test("a cancel returns though the next command runs at once, and spares that one", async () => {
    const { served, folder, run, pid, workdir } = await startRelay();
    const remove = served.remove.bind(served);
    vi.spyOn(served, "remove").mockImplementation((...names) => remove(...names.filter((name) => name !== "running")));
    const first = run(WAITS);
    await pid();
    const second = run("until [ -e go ]; do sleep 0.01; done");
    await until(async () => (await folder.queue()).length === 1);
    await cancelRunning(folder);
    writeFileSync(join(workdir, "go"), "");
    expect([(await first).status, (await second).status]).toEqual([130, 0]);
  });

  test.each(["", "1_1"])("the stale cancel %j hits no later command", async (stale) => {
    const { folder, run } = await startRelay();
    writeFileSync(folder.at("cancel"), stale);
    expect((await run("while [ -e .relay/cancel ]; do sleep 0.01; done")).status).toBe(0);
  });

  test("a shutdown between the spawn and the publishing of the pid leaves no process", async () => {
    const { served, run, stop, pid, folder } = await startRelay();
    beforePublishing(served, /^running$/, async () => void ((await pid()) && stop()));
    expect((await run(WAITS)).status).toBe(130);
    await stop();
    expect(isGone(await pid())).toBe(true);
    expect((await relayStatus(folder)).server).toBeNull();
  });

  test("a child that ignores SIGTERM is killed, though its parent has ended", async () => {
    const { run, folder, pid } = await startRelay();
    const running = run(`bash -c 'trap "" TERM; ${WAITS}' & wait`);
    const child = await pid();
    await cancelRunning(folder);
    expect((await running).status).toBe(130);
    await until(() => isGone(child));
  });

  test.each(["listing", "reading"])(
    "a command that is deleted after the %s does not run, and the server goes on",
    async (when) => {
      const { served, folder, run } = await startRelay();
      // The server looks up the command's name to read it, and next the log's.
      const next = when === "listing" ? "command" : "log";
      const nameOf = served[next];
      const reached = vi.spyOn(served, next).mockImplementationOnce((id) => {
        rmSync(folder.at("cmd/1_1.sh"));
        return nameOf(id);
      });
      await folder.publish("cmd/1_1.sh", "touch ran");
      await until(() => reached.mock.calls.length > 0);
      expect(await run("ls")).toEqual({ status: 0, output: "" });
      expect(await folder.list("result")).toEqual([]);
    },
  );

  test("a client that times out in the queue takes back only its own command", async () => {
    const { run, folder, pid, workdir } = await startRelay();
    const first = run("echo $$ > pid; until [ -e go ]; do sleep 0.01; done");
    await pid();
    await expect(run("touch ran", 30)).rejects.toThrow("did not end within 0.03 s");
    writeFileSync(join(workdir, "go"), "");
    expect([(await first).status, (await run("ls")).output]).toEqual([0, "go\npid\n"]);
    expect(await folder.list("result")).toEqual([]);
  });

  test("a client that gives up just as its command is taken still cancels it", async () => {
    const { served, run, folder, pid } = await startRelay();
    const controller = new AbortController();
    const asked = vi.spyOn(folder, "runningId");
    beforePublishing(served, /^running$/, async () => {
      await pid();
      controller.abort();
      await until(() => asked.mock.calls.length > 0);
    });
    await expect(run(WAITS, 90_000, controller.signal)).rejects.toMatchObject({ name: "AbortError" });
    expect([isGone(await pid()), await folder.list("result")]).toEqual([true, []]);
  });

  test("a second server takes over: the first stops its command and leaves the files alone", async () => {
    const first = await startRelay();
    const lost = failureOf(first.run(WAITS));
    const child = await first.pid();
    const second = await startRelay(first.workdir);
    await first.ended;
    expect([(await lost).message, isGone(child)]).toEqual([expect.stringContaining("server stopped"), true]);
    expect((await second.run("echo new")).output).toBe("new\n");
  });

  test("the server logs ids and not commands, and hands on its environment unchanged", async () => {
    const { run, said } = await startRelay();
    const { output } = await run(': s3cret; echo "$PYTHONPATH|$NODE_PATH|$PATH"');
    expect(output).toBe(`${["PYTHONPATH", "NODE_PATH", "PATH"].map((name) => process.env[name] ?? "").join("|")}\n`);
    expect(said.join()).toMatch(/Running \d+_\d+/);
    expect(said.join()).not.toContain("s3cret");
  });

  test("the docs list the protocol's files and times", () => {
    const page = readFileSync(new URL("../../../docs/relay.md", import.meta.url), "utf8");
    const listed = [...page.split("## Protocol")[1].matchAll(/^\| `([^`/]+)/gm)].map((match) => match[1]);
    expect(new Set(listed)).toEqual(new Set(Object.values(NAMES)));
    for (const ms of Object.values(TIMES)) expect(page).toContain(` ${ms / 1000} s`);
  });
});

describe("the folder", () => {
  const isRoot = process.getuid?.() === 0;

  test("is made private, and both sides refuse it once others can write to it", async () => {
    const { folder, ended, run, workdir } = await startRelay();
    expect(statSync(folder.path).mode & 0o777).toBe(0o700);
    chmodSync(folder.path, 0o770);
    for (const work of [ended, run("true"), flush(folder), relayStatus(folder), startRelay(workdir)].map(failureOf))
      expect((await work).message).toContain("Others can write");
  });

  test("is refused if it is another user's, a link, or holds other files", async () => {
    const workdir = scratch();
    const path = join(workdir, ".relay");
    mkdirSync(path, 0o700);
    writeFileSync(join(path, "running"), "mine");
    await expect(startRelay(workdir)).rejects.toThrow("holds running, and is no relay's");
    expect(readdirSync(path)).toEqual(["running"]);
    await expect(handshake(new RelayFolder(path, 4242))).rejects.toThrow("not 4242");
    await expect(handshake(new RelayFolder(path))).rejects.toThrow("No server");
    symlinkSync(path, `${path}-link`);
    await expect(handshake(new RelayFolder(`${path}-link`))).rejects.toThrow("a link");
  });

  test("is all that a server clears, and not a sibling whose name starts alike", async () => {
    const first = await startRelay();
    await first.stop();
    const sibling = `${first.folder.path}-old`;
    for (const path of [sibling, first.folder.path]) {
      mkdirSync(join(path, "cmd"), { recursive: true });
      writeFileSync(join(path, "cmd", "1_1.sh"), "touch ran");
    }
    expect((await (await startRelay(first.workdir)).run("ls")).output).toBe("");
    expect(readdirSync(join(sibling, "cmd"))).toEqual(["1_1.sh"]);
  });

  test.runIf(isRoot)("goes to --owner, and a third user's command in it is dropped", async () => {
    const { folder, run, said } = await startRelay(scratch(), 4242);
    expect([".", "cmd", "result"].map((name) => statSync(folder.at(name)).uid)).toEqual([4242, 4242, 4242]);
    writeFileSync(folder.at("cmd/1_1.tmp"), "touch ran");
    chownSync(folder.at("cmd/1_1.tmp"), 4243, 4243);
    renameSync(folder.at("cmd/1_1.tmp"), folder.at("cmd/1_1.sh"));
    expect((await run("ls")).output).toBe("");
    expect(said.join()).toContain("1_1 is not a file of the folder's owner");
  });
});
