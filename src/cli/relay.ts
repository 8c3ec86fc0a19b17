import { resolve } from "node:path";
import type { Command } from "commander";
import { InputError } from "../core/errors.js";
import { expandHome } from "../core/paths.js";
import { parseSeconds } from "../core/quantities.js";
import type { RelayFolder } from "../launch/relay/folder.js";
import { integerFrom, numberFrom } from "./options.js";
import { watch } from "./watch.js";

const EXAMPLE = `
Examples:
  mtcli relay server                    in the container
  mtcli relay run -- nvidia-smi -L      on the host: a program and its arguments
  mtcli relay run 'ls out | wc -l'      or one text for bash`;

interface Flags {
  relayDir: string;
  owner?: number;
}

export function addRelay(program: Command): void {
  const relay = program
    .command("relay")
    .description("run commands in a container through a folder that it shares with the host")
    .addHelpText("after", EXAMPLE);
  const add = (name: string, description: string): Command =>
    relay
      .command(name)
      .description(description)
      .option("--relay-dir <folder>", "the shared folder", expandHome, ".relay");
  add("server", "run the commands that appear in the folder")
    .option("--workdir <folder>", "where commands run", expandHome, ".")
    .option("--owner <uid>", "as root, serve this user of the host", integerFrom(0, 2 ** 32 - 2))
    .action(serve);
  add("run", "have the server run a command, and exit with its status")
    .argument("<command...>", "a program and its arguments, or one text for bash")
    .option(
      "--timeout <seconds>",
      "cancel it after this long, waiting included",
      numberFrom(0.1, undefined, parseSeconds),
      600,
    )
    .showHelpAfterError("Put -- before a command that has options, as in: mtcli relay run -- ls -l")
    .action(run);
  add("handshake", "check that the server answers").action(async (flags: Flags) => {
    const [{ handshake }, folder] = [await client(), await open(flags)];
    print(`The server ${await handshake(folder)} answers.`);
  });
  add("cancel", "stop the command that is running").action(async (flags: Flags) => {
    const id = await (await client()).cancelRunning(await open(flags));
    print(id ? `${id} is cancelled.` : "No command is running.");
  });
  add("status", "show the server, the running command and the queue").action(async (flags: Flags) => {
    const { server, handshake, running, pending } = await (await client()).relayStatus(await open(flags));
    print(`Server: ${server ?? "not running"}\nHandshake: ${handshake}`);
    print(`Running: ${running ?? "nothing"}\nPending commands: ${pending}`);
  });
  add("flush", "clear the queue, the results and the handshake").action(async (flags: Flags) => {
    await (await client()).flush(await open(flags));
    print("The queue, the results and the handshake are cleared.");
  });
}

const client = () => import("../launch/relay/client.js");

const print = (line: string): void => void process.stdout.write(`${line}\n`);

async function open({ relayDir, owner }: Flags): Promise<RelayFolder> {
  const { RelayFolder } = await import("../launch/relay/folder.js");
  return new RelayFolder(resolve(relayDir), owner);
}

async function serve(flags: Flags & { workdir: string }): Promise<void> {
  const [{ serveRelay }, folder] = [await import("../launch/relay/server.js"), await open(flags)];
  // A closed terminal would otherwise leave the command running, as that has a session of its own.
  process.on("SIGHUP", () => process.kill(process.pid, "SIGTERM"));
  await watch((monitor) => serveRelay(folder, resolve(flags.workdir), monitor));
}

async function run(words: string[], flags: Flags & { timeout: number }): Promise<void> {
  const [{ runThrough }, { quoteAll }, folder] = [
    await client(),
    await import("../launch/shell.js"),
    await open(flags),
  ];
  const text = words.length === 1 ? words[0] : quoteAll(words);
  if (text.trim() === "") throw new InputError("The command is empty. Give one, as in: mtcli relay run -- ls -l");
  const onOutput = (bytes: Buffer): void => void process.stdout.write(bytes);
  process.exitCode = await watch(
    ({ signal }) => runThrough(folder, text, { timeoutMs: 1000 * flags.timeout, onOutput, signal }),
    "Stopped, and the command is cancelled.",
  );
}
