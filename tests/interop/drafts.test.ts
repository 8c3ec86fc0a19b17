import { join, resolve } from "node:path";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { measureAcceptance } from "../../src/fidelity/acceptance.js";
import { readDraft } from "../../src/formats/draft/folder.js";
import { readHfModel } from "../../src/formats/hf/read.js";
import { compress, type Draft } from "../../src/index.js";
import { type DraftModel, vocabularyOf } from "../../src/model/drafts/spec.js";
import { openModel } from "../../src/pipeline/load.js";
import { ModelRunner } from "../../src/runtime/model-runner.js";
import { draftLogits } from "../support/drafts.js";
import { sharedEngine } from "../support/engine.js";
import { maxDifference } from "../support/numbers.js";
import { runCli } from "../support/processes.js";
import { scratchFolders } from "../support/scratch.js";
import { startProgram } from "../support/servers.js";
import { stories260K, unavailable } from "./environment.js";
import { runJobs, someIds } from "./jobs.js";

const engine = await sharedEngine();
const scratch = scratchFolders();

const METHODS = { eagle3: { draft_vocab_size: 256 }, dflash: { layers: 2, block_size: 4 } };
const PROMPTS = [
  "Tom had a red kite. One day,",
  "The old cat sat by the door and",
  "Mia and her dad went to the lake.",
];
const [IDS, ANCHORS, NEW_TOKENS] = [someIds(40), [1, 2, 17, 30], 60];

describe.skipIf(unavailable)("drafts for stories260K", () => {
  const outputs = { eagle3: scratch(), dflash: scratch() };
  let outcome: Awaited<ReturnType<typeof runJobs>>;

  beforeAll(async () => {
    for (const method of ["eagle3", "dflash"] as const) {
      const budget = { training_tokens: 4e4, response_tokens: 48, evaluation_prompts: 2, max_new_tokens: 16 };
      await compress({
        model: stories260K,
        output: outputs[method],
        data: { seq_len: 80 },
        speculative: { method, ...METHODS[method], ...budget },
        export: ["hf", "gguf"],
        fidelity: null,
      });
    }
    const [eagle3, dflash] = [outputs.eagle3, outputs.dflash].map((output) => join(output, "draft"));
    const common = { target: stories260K, ids: IDS, anchors: ANCHORS };
    const jobs = [
      { do: "speculators_eagle3", draft: eagle3, ...common },
      { do: "modelopt_eagle3", draft: join(eagle3, "modelopt"), steps: 3, ...common },
      { do: "modelopt_dflash", draft: dflash, ...common },
    ];
    outcome = await runJobs(scratch(), Object.fromEntries(jobs.map((job) => [job.do, job])), "drafts.py");
  });

  test.each([
    ["speculators_eagle3", "eagle3", "."],
    ["modelopt_eagle3", "eagle3", "modelopt"],
    ["modelopt_dflash", "dflash", "."],
  ] as const)("%s gives mtcli's draft logits", async (job, method, layout) => {
    const draft = (await readDraft(join(outputs[method], "draft", layout))) as DraftModel;
    const runner = new ModelRunner(await readHfModel(stories260K), engine, 1e9);
    const { data } = await draftLogits(engine.backend, runner, draft, IDS, ANCHORS);
    expect(maxDifference(outcome(job).logits, data)).toBeLessThan(1e-3);
    expect(outcome(job).ids).toEqual(vocabularyOf(draft.spec));
  });

  describe.each(["eagle3", "dflash"] as const)("%s", (method) => {
    test("leaves the text of mtcli generate as it is", () => {
      const command = ["generate", stories260K, "--prompt", "Once upon a time", "--max-new-tokens", "40"];
      const { stdout } = runCli([...command, "--draft", join(outputs[method], "draft")]);
      expect(stdout).toContain("Once upon a time, there was a little girl named Lily.");
      expect(stdout).toBe(runCli(command).stdout);
    });

    test("has as many guesses accepted in llama.cpp as in mtcli", async () => {
      const output = outputs[method];
      const program = resolve(process.env.MTCLI_TOOLS || ".cache/interop", "llama-server", "llama-server");
      const files = ["-m", join(output, "gguf", "model.gguf"), "-md", join(output, "draft", "draft.gguf")];
      const flags =
        `--spec-type draft-${method} --spec-draft-n-max 3 --spec-draft-p-min 0 -ctk f32 -ctv f32 -ctkd f32 -ctvd f32 ` +
        "--flash-attn off --host 127.0.0.1 --port 0 --threads 1 --parallel 1 --offline";
      const server = await startProgram(program, [...files, ...flags.split(" ")], /listening on (http:\S+)\s/);
      onTestFinished(async () => void (await server.close()));

      const text = await (await openModel(stories260K, { draft: join(output, "draft") })).textModel();
      const prompts = PROMPTS.map((prompt) => text.tokenizer.encode(prompt));
      const [, ours] = await measureAcceptance(text, [text.draft as Draft], prompts, NEW_TOKENS, {});
      let accepted = 0;
      for (const prompt of prompts) {
        const body = JSON.stringify({ prompt, n_predict: NEW_TOKENS, temperature: 0, cache_prompt: false });
        const { timings } = await (await fetch(`${server.url}/completion`, { method: "POST", body })).json();
        accepted += timings.draft_n_accepted;
      }
      expect(ours.tokens - ours.verifications).toBeGreaterThan(30);
      // The two may treat the last round of a prompt differently.
      expect(Math.abs(accepted - (ours.tokens - ours.verifications))).toBeLessThanOrEqual(PROMPTS.length);
    });
  });
});
