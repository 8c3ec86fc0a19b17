import { cpSync, existsSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { floatsIn } from "../../../src/backends/backend.js";
import { maskAssistant } from "../../../src/data/conversation.js";
import { readDraftData } from "../../../src/data/draft-data.js";
import { readHfModel } from "../../../src/formats/hf/read.js";
import { gradientOf } from "../../../src/graph/autodiff.js";
import { AcceptanceGateError, compress, InputError, load, loadTokenizer } from "../../../src/index.js";
import { type DraftSpec, headRows, vocabularyOf } from "../../../src/model/drafts/spec.js";
import { structureOf } from "../../../src/model/drafts/structure.js";
import { HEAD_WEIGHT } from "../../../src/model/language-model.js";
import { OUTPUT } from "../../../src/model/sub-block.js";
import { speculativeSchema } from "../../../src/modes/speculative/config.js";
import { draftLoss, lessonFeeds, TARGET_HEAD, usualDecay } from "../../../src/modes/speculative/lesson.js";
import { defaultTaps, draftVocabulary, outlineDraft } from "../../../src/modes/speculative/shape.js";
import { trainedDraft } from "../../../src/runtime/drafts/trained.js";
import { ModelRunner } from "../../../src/runtime/model-runner.js";
import { logSumExp } from "../../../src/runtime/sampling.js";
import { argmaxRows } from "../../../src/tensor/layout.js";
import { floats, rowsOf, scalar } from "../../../src/tensor/tensor.js";
import { Unit } from "../../../src/train/unit.js";
import { draftLogits, randomDraft } from "../../support/drafts.js";
import { sharedEngine } from "../../support/engine.js";
import { dot } from "../../support/matrices.js";
import { range, sum } from "../../support/numbers.js";
import { asOverrides, runCli } from "../../support/processes.js";
import { digestsOf, failureOf, MICRO, readJson, SOME_IDS, watchRun } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";
import { randomFloats, writeText, writeTinyModel } from "../../support/tiny.js";

const engine = await sharedEngine();
const scratch = scratchFolders();
const SHAPE = { ...MICRO, num_hidden_layers: 4 };
const folder = await writeTinyModel(scratch(), { config: SHAPE });
const model = await readHfModel(folder);
const runner = new ModelRunner(model, engine, 1e9);
const tokenizer = await loadTokenizer(folder);

const specOf = (config: object): DraftSpec => outlineDraft(model, speculativeSchema.parse(config));
const SPECS = [
  { ...specOf({}), vocabulary: range(80).map((row) => 3 * row + 1) },
  specOf({ method: "dflash", block_size: 4, mask_token_id: 9 }),
];

function writeLines(records: object[]): string {
  const path = join(scratch(), "data.jsonl");
  writeFileSync(path, records.map((record) => JSON.stringify(record)).join("\n"));
  return path;
}

const turns = (...contents: string[]) =>
  contents.map((content, turn) => ({ role: turn % 2 ? "assistant" : "user", content }));

describe.each(SPECS)("$kind", (spec) => {
  const draft = randomDraft(spec);

  test("drafts from its cache what it is trained to give at each anchor", async () => {
    const anchors = [2, 3, 6, 8];
    const { states } = await runner.decode(1).trace(SOME_IDS, 0, spec.taps);
    const drafter = (await trainedDraft(draft, runner, engine.backend)).start();
    for (const [index, anchor] of anchors.entries()) {
      const told = index > 0 ? anchors[index - 1] + 1 : 0;
      await drafter.accept(SOME_IDS.slice(told, anchor + 1), rowsOf(states, [Math.max(0, told - 1), anchor]));
      const guesses = await drafter.draft(3);
      await drafter.rollBack?.(anchor + 1);
      // Training sees all anchors at once, and the states of the future too.
      const ids = SOME_IDS.toSpliced(anchor + 1, 3, ...guesses);
      const rows = argmaxRows(await draftLogits(engine.backend, runner, draft, ids, anchors));
      expect(guesses).toEqual(rows.slice(3 * index, 3 * index + 3).map((row) => vocabularyOf(spec)?.[row] ?? row));
    }
  });

  test("has the stated loss, and gradients that agree with finite differences", async () => {
    const [anchors, decay, temperature] = [[2, 4, 9], 0.7, 0.5];
    const sample = { ids: SOME_IDS, mask: [0, 0, 1, 1, 1, 1, 0, 1, 0, 1, 1, 1] };
    const { states: tapped } = await runner.decode(1).trace(SOME_IDS, 0, spec.taps);
    const [final, head] = [randomFloats([12, 32], 1), randomFloats([headRows(spec), 32], 2, 0.2)];
    const feeds = {
      ...(await lessonFeeds(spec, sample, anchors, { tapped, final }, model.embedding, decay)),
      [TARGET_HEAD]: head,
    };
    const { graph, shapes } = structureOf(spec);
    const weights = { [HEAD_WEIGHT]: model.head.weights[HEAD_WEIGHT], ...draft.weights };
    const unit = await Unit.open(engine, [{ spec, graph, weights }], {
      learns: (name) => shapes.has(name),
      loss: (g, value) => draftLoss(g, spec, value(OUTPUT), temperature),
    });
    const { loss } = await unit.backward(feeds, scalar(1));

    // The mask leaves three guesses of the first anchor, one of the second and two of the last.
    const counted = [3, 1, 2].flatMap((count, index) => range(count).map((step) => ({ index, step })));
    const logits = await draftLogits(engine.backend, runner, draft, SOME_IDS, anchors);
    const terms = counted.map(({ index, step }) => {
      const row = (matrix: typeof head, at: number) => rowsOf(matrix, [at, at + 1]).data;
      const state = row(final, anchors[index] + step);
      const wanted = Float32Array.from(range(headRows(spec)), (id) => dot(state, row(head, id)) / temperature);
      const own = row(logits, 3 * index + step);
      const [total, ownTotal] = [wanted, own].map(logSumExp);
      return decay ** step * sum(Array.from(wanted, (logit, id) => Math.exp(logit - total) * (ownTotal - own[id])));
    });
    expect(loss).toBeCloseTo(sum(terms) / sum(counted.map(({ step }) => decay ** step)), 4);

    for (const name of shapes.keys()) {
      const [values, gradient] = [await unit.bank.get(name), await unit.bank.get(gradientOf(name))];
      const size = Math.sqrt(dot(gradient.data, gradient.data));
      const noise = randomFloats([...values.shape], 7, values.data.length ** -0.5).data;
      const direction = gradient.data.map((value, i) => value / size + noise[i]);
      const lossAt = async (step: number) => {
        const moved = values.data.map((value, i) => value + step * direction[i]);
        return floatsIn({ loss: await unit.forward({ ...feeds, [name]: floats(values.shape, moved) }) }, "loss")
          .data[0];
      };
      const slope = ((await lossAt(0.01)) - (await lossAt(-0.01))) / 0.02;
      expect(slope / dot(gradient.data, direction), name).toBeCloseTo(1, 1.5);
    }
  });
});

test.each([
  ["eagle3", 3, 32, [2, 16, 29]],
  ["eagle3", 3, 5, [2, 3, 4]],
  ["eagle3", 3, 2, [0, 1, 2]],
  ["dflash", 5, 36, [2, 10, 18, 26, 34]],
  ["dflash", 5, 30, [2, 9, 15, 21, 28]],
  ["dflash", 1, 8, [5]],
  ["dflash", 2, 5, [3, 4]],
] as const)("%s with %i taps on %i layers reads after %j", (method, count, layers, taps) => {
  expect(defaultTaps(method, count, layers)).toEqual(taps);
});

test("DFlash's loss decays with γ = 4 for blocks of 8, and 7 for 16", () => {
  const gammas = [8, 16].map((block_size) => -1 / Math.log(usualDecay(specOf({ method: "dflash", block_size }))));
  expect(gammas).toEqual([expect.closeTo(4), expect.closeTo(7)]);
});

test("the draft's vocabulary has the commonest masked tokens, ties to the lower id, and is padded with low ids", () => {
  const samples = [{ ids: [5, 5, 5, 9, 9, 7, 8], mask: [0, 0, 0, 1, 1, 1, 1] }];
  expect([2, 5, 10].map((size) => draftVocabulary(samples, 10, size))).toEqual([[7, 9], [0, 1, 7, 8, 9], undefined]);
});

describe("data", () => {
  const masked = (own: typeof tokenizer, messages: ReturnType<typeof turns>, seqLen = 200) =>
    maskAssistant(own, messages, seqLen).map(({ ids, mask }) => own.decode(ids.filter((_, place) => mask[place])));

  test("the mask has just the assistant's turns, with their end tokens, as far as seq_len goes", () => {
    expect(masked(tokenizer, turns("yes?", "yes", "no?", "no"))).toEqual(["yes</s>no</s>"]);
    expect(masked(tokenizer, turns("yes?", "yes", "no?", "no"), 27)).toEqual(["ye"]);
    expect(masked(tokenizer, turns("yes?", "", "no?"))).toEqual([]);
  });

  test("a template that rewrites earlier turns gives each turn a sample of its own", async () => {
    const own = await writeTinyModel(scratch(), { config: MICRO });
    const template =
      "{% for m in messages %}[{{ m.role }}]{% if loop.last and m.role == 'assistant' %}(hm){% endif %}{{ m.content }}" +
      "{% endfor %}{% if add_generation_prompt %}[assistant]{% endif %}";
    writeFileSync(join(own, "chat_template.jinja"), template);
    expect(masked(await loadTokenizer(own), turns("a", "b", "c", "d"))).toEqual(["(hm)b", "(hm)d"]);
  });

  test("a model with no chat template takes exchanges as text, and names a conversation that it refuses", async () => {
    const base = await writeTinyModel(scratch(), { config: MICRO });
    rmSync(join(base, "chat_template.jinja"));
    const own = await loadTokenizer(base);
    const options = { responses: "given", evaluationPrompts: 1, seqLen: 64, seed: 0 } as const;
    const read = (records: object[]) => readDraftData(own, { ...options, calibration: writeLines(records) }, {});
    const { training } = await read(["a", "b"].map((instruction) => ({ instruction, output: "c" })));
    expect(own.decode(training.samples?.[0].ids ?? [])).toMatch(/^<s>[ab]\n\nc$/);
    const chats = ["a", "b"].map((question) => ({ messages: turns(question, "c") }));
    await expect(read(chats)).rejects.toThrow(/data.jsonl, line \d: .* has no chat template/);
  });

  test("no training sample starts with a prompt that is measured", async () => {
    const conversations = range(16).map((index) => ({ messages: turns(`question ${index % 8}`, `answer ${index}`) }));
    const options = { responses: "auto", tokens: 1e6, evaluationPrompts: 1, seqLen: 64, seed: 0 } as const;
    const data = await readDraftData(tokenizer, { ...options, calibration: writeLines(conversations) }, {});
    const [prompt] = data.evaluation?.prompts.map((ids) => tokenizer.decode(ids)) ?? [];
    expect(prompt).toMatch(/^<s>\[user\] question \d<\/s>\[assistant\] $/);
    const texts = data.training.samples?.map(({ ids }) => tokenizer.decode(ids));
    expect(texts).toHaveLength(14);
    expect(texts?.filter((text) => text.startsWith(prompt))).toEqual([]);
  });
});

describe("a run", () => {
  const configOf = (speculative: object, more: object = {}) => ({
    model: folder,
    output: scratch(),
    modes: ["speculative"],
    data: { seq_len: 32 },
    fidelity: null,
    speculative: { training_tokens: 640, evaluation_prompts: 2, max_new_tokens: 12, ...speculative },
    ...more,
  });
  const questions = range(24).map((index) => ({ messages: turns(`q${index}`) }));

  test.each(["eagle3", "dflash"])("trains a %s draft that the model accepts guesses of", async (method) => {
    // With faint layers, each token mostly follows from the one before, which a few steps can learn.
    const edit: NonNullable<Parameters<typeof writeTinyModel>[1]>["edit"] = (tensors) => {
      for (const [name, { data }] of Object.entries(tensors))
        if (/[on]_proj/.test(name)) data.set(data.map((value) => value / 200));
    };
    const plain = await writeTinyModel(scratch(), { config: SHAPE, edit });
    const own = method === "dflash" ? { block_size: 4, layers: 1 } : { draft_vocab_size: 128 };
    const data = { seq_len: 32, calibration: writeText(join(scratch(), "text.txt")) };
    const settings = { method, training_tokens: 4000, min_acceptance: 1.25, max_new_tokens: 24, ...own };
    const config = configOf(settings, { model: plain, data });
    const { draft, modes } = await compress(config);
    expect(draft).toMatchObject({ method, identical_outputs: 2, gate: { passed: true }, prompts: { held_out: true } });
    expect(1 + sum(draft?.acceptance_by_position ?? [])).toBeCloseTo(draft?.acceptance_length ?? 0);
    expect(modes[0].details).toMatchObject({ responses: "generated" });
    expect(Object.keys(draft?.layouts ?? {})).toEqual(
      method === "dflash" ? ["z-lab", "gguf"] : ["speculators", "modelopt", "gguf"],
    );
    expect(Object.values(draft?.layouts ?? {}).filter((path) => !existsSync(path))).toEqual([]);
    expect(readFileSync(join(config.output, "report.html"), "utf8")).toContain("Speculative decoding");
  });

  test("gives the same draft after stops in every stage, and from states that are not dumped", async () => {
    const weightsAfter = async (config: ReturnType<typeof configOf>) => {
      await compress(config);
      return digestsOf(join(config.output, "draft"))["model.safetensors"];
    };
    const config = configOf({});
    for (const task of ["Writing the draft's", "Dumping", "Training"]) {
      const controller = new AbortController();
      const stopped = compress(config, {
        signal: controller.signal,
        onProgress(event) {
          if (event.type === "progress" && event.task.startsWith(task) && event.done > 2) controller.abort();
        },
      });
      expect((await failureOf(stopped)).name).toBe("AbortError");
    }
    expect((await watchRun(config)).notes.join()).toContain("Resuming the draft after step 3");
    expect(await weightsAfter(config)).toBe(await weightsAfter(configOf({ hidden_states: "online" })));
  });

  test("of a compressed model fails its gate with status 3, and leaves a draft that only that model takes", async () => {
    const conversations = questions.map(({ messages }) => ({ messages: turns(messages[0].content, "so be it") }));
    const data = { seq_len: 48, samples: 4, calibration: writeLines(conversations) };
    const more = { data, modes: ["quantize", "speculative"], quantize: { scheme: "q8_0" }, export: ["gguf"] };
    const config = configOf({ min_acceptance: 3.99 }, more);
    const failure = await failureOf(compress(config));
    expect(failure).toBeInstanceOf(AcceptanceGateError);
    expect((failure as AcceptanceGateError).report.modes[1].details).toMatchObject({ responses: "given" });
    const again = runCli(["compress", ...asOverrides(config)]);
    expect([again.status, again.stderr]).toEqual([3, expect.stringContaining("taken from an earlier run")]);
    expect(again.stdout).toContain("Gate failed: acceptance length");

    const [draft, gguf] = [join(config.output, "draft"), join(config.output, "gguf", "model.gguf")];
    const said: string[] = [];
    const open = (path: string, own = draft) =>
      load(path, { draft: own, onProgress: (event) => event.type === "warning" && said.push(event.message) });
    await open(gguf);
    await open(gguf, join(draft, "modelopt"));
    expect(said).toEqual([]);
    const others = async (options: Parameters<typeof writeTinyModel>[1]) =>
      (await failureOf(open(await writeTinyModel(scratch(), options)))).message;
    expect(await others({ config: SHAPE, seed: 1 })).toMatch(/another model: the hidden states .* correlation/);
    expect(await others({ config: { ...SHAPE, hidden_size: 64 } })).toContain("another model: its hidden size");
    expect(await others({ config: MICRO })).toContain("another model: it reads the stream after 3 layers");
    expect(await others({ config: { ...SHAPE, vocab_size: 300 } })).toContain("another vocabulary: it has 259");
    const renamed = scratch();
    cpSync(folder, renamed, { recursive: true });
    const file = readJson(renamed, "tokenizer.json");
    [file.model.vocab.a, file.model.vocab.b] = [file.model.vocab.b, file.model.vocab.a];
    writeFileSync(join(renamed, "tokenizer.json"), JSON.stringify(file));
    await expect(open(renamed)).rejects.toThrow("stand for other tokens");

    rmSync(join(draft, "target.json"));
    await open(gguf);
    expect(said.join()).toContain("only its sizes are checked");
    writeFileSync(join(draft, "config.json"), JSON.stringify({ ...readJson(draft, "config.json"), norm_output: true }));
    await expect(open(gguf)).rejects.toThrow("norm_output = true, which mtcli does not support");
  });

  test("has the model answer conversations that have only questions, if asked to", async () => {
    const data = { seq_len: 40, samples: 4, calibration: writeLines(questions) };
    const failure = await failureOf(compress(configOf({}, { data })));
    expect([failure instanceof InputError, failure.message]).toEqual([
      true,
      expect.stringContaining("no assistant tokens"),
    ]);
    const { modes } = await compress(configOf({ responses: "generated", generated_tokens: 1e5 }, { data }));
    expect(modes[0].details).toMatchObject({
      responses: "generated",
      sample_tokens: expect.toSatisfy((n) => n < 1000),
    });
  });

  test.each([
    [{ block_size: 4 }, {}, "speculative.block_size is for dflash"],
    [{ taps: [1, 1, 2] }, {}, "3 rising numbers from 0 to 4"],
    [{ method: "dflash", taps: [5] }, {}, "from 1 to 4"],
    [{ method: "dflash", layers: 5 }, {}, "too many for a model of 4 layers"],
    [{ method: "dflash", mask_token_id: 259 }, {}, "an id below 259"],
    [{ responses: "given" }, {}, "Set data.calibration"],
    [{}, { modes: ["speculative", "quantize"] }, "quantize cannot come after speculative"],
  ])("refuses %j %j before any work", async (settings, more, message) => {
    const config = configOf(settings, more);
    await expect(compress(config)).rejects.toThrow(message);
    expect(existsSync(join(config.output, ".mtcli"))).toBe(false);
  });
});
