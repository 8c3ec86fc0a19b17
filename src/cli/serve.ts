import { once } from "node:events";
import type { Command } from "commander";
import { parseSize } from "../core/quantities.js";
import type { LoadOptions } from "../pipeline/load.js";
import type { ServeOptions } from "../serve/server.js";
import {
  adapterOption,
  apiKeyOption,
  checkApiKey,
  deviceOption,
  draftOption,
  draftTokensOption,
  integerFrom,
  MODEL_HELP,
} from "./options.js";
import { watch } from "./watch.js";

export function addServe(program: Command): void {
  program
    .command("serve")
    .description("serve a model through OpenAI's API, for trying and checking it")
    .argument("<model>", MODEL_HELP)
    .option("--port <n>", "0 takes a free one (default: 8000)", integerFrom(0, 65535))
    .option("--host <address>", "(default: 127.0.0.1)")
    .option("--name <name>", "the model's name, which requests must then give (default: any name will do)")
    .addOption(apiKeyOption("requests must carry it"))
    .option("--concurrency <n>", "requests that run at once (default: 4)", integerFrom(1))
    .option("--max-queue <n>", "requests that may wait; any more get status 429 (default: 16)", integerFrom(0))
    .option("--max-length <n>", "tokens in a prompt and its reply (default: the context, up to 8192)", integerFrom(2))
    .option("--max-body-bytes <n>", "(default: 1048576)", integerFrom(1, undefined, parseSize))
    .addOption(draftOption())
    .addOption(draftTokensOption())
    .addOption(adapterOption())
    .addOption(deviceOption())
    .action(run);
}

async function run(path: string, options: Partial<ServeOptions> & LoadOptions): Promise<void> {
  checkApiKey(options.apiKey);
  const [{ openModel }, { startServer }] = await Promise.all([
    import("../pipeline/load.js"),
    import("../serve/server.js"),
  ]);
  await watch(async (monitor) => {
    const model = await openModel(path, { ...options, ...monitor });
    try {
      const naming = { name: options.name ?? path, strictName: options.name !== undefined };
      const server = await startServer(await model.textModel(), { ...options, ...monitor, ...naming });
      process.stdout.write(`Serving ${naming.name} at ${server.url}\n`);
      // A signal is how a server is meant to end, so it is no failure.
      if (monitor.signal && !monitor.signal.aborted) await once(monitor.signal, "abort");
      await server.close();
    } finally {
      await model.close();
    }
  });
}
