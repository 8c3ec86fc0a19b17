import { readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { parseHTML } from "linkedom/worker";
import { expect, test } from "vitest";
import { Tokenizer } from "../../../src/data/tokenizer.js";
import { compress, type RunReport } from "../../../src/index.js";
import { spellExcerpt } from "../../../src/report/excerpts.js";
import { runPage } from "../../../src/report/html/run.js";
import { HOSTILE, withHostileText } from "../../support/reports.js";
import { prepareRun, watchRun } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";

const scratch = scratchFolders();
const run = { ...(await prepareRun(scratch(), { config: { num_hidden_layers: 3 } })), fidelity: { max_new_tokens: 4 } };
const pageIn = (output: string) => readFileSync(join(output, "report.html"), "utf8");
const errorsOf = ({ diagnosis }: RunReport) => diagnosis?.layer_errors ?? [];

function textsOf(page: string, selector: string): string[] {
  const found: Iterable<{ textContent: string }> = parseHTML(page).document.querySelectorAll(selector);
  return Array.from(found, ({ textContent }) => textContent.trim());
}

const training = { training_tokens: 256 };
const full = await compress({
  ...run,
  modes: ["prune", "bypass", "distill", "quantize"],
  prune: { ffn_size: 32, kv_heads: 1 },
  bypass: training,
  distill: training,
  quantize: { algorithm: "rtn", group_size: 16 },
  fidelity: { max_new_tokens: 4, max_kl: 100 },
});

test("a run's page has the verdict first, and then every section", () => {
  const page = pageIn(run.output);
  expect(textsOf(page, ".card h3")).toEqual(["Size", "Speed (hf, dequantized)", "Fidelity band", "Gate"]);
  expect(textsOf(page, "h2").slice(0, 5)).toEqual([
    "Quality against size",
    "What each layer became",
    "Where the error comes from",
    "Training",
    "Where the two models differ most",
  ]);
  expect(textsOf(page, "figure > svg")).toHaveLength(6);
  expect(textsOf(page, "td")).toEqual(expect.arrayContaining(["0-2", "2 → 1", "64 → 32", "float32 → int4 g16"]));
  expect(page).not.toMatch(/NaN|undefined/);
  expect(full.diagnosis?.tokens_per_second.exports.hf).toBeGreaterThan(0);
});

test("with no check there is no more work, and the page has only what is known", async () => {
  const output = scratch();
  const { report, tasks } = await watchRun({ ...run, output, modes: [], fidelity: null });
  expect(tasks.filter((task) => !/^(Checking weights|Tokenizing)/.test(task))).toEqual(["Writing hf"]);
  expect(report.diagnosis).toBeNull();
  expect(textsOf(pageIn(output), "h2, h3")).toEqual(["Size", "What each layer became"]);
});

test("an unchanged model has no error and no excerpts", async () => {
  const output = scratch();
  const report = await compress({ ...run, output, modes: [] });
  expect(errorsOf(report).map(({ error }) => error)).toEqual([0, 0, 0]);
  expect(textsOf(pageIn(output), "h2")).toEqual(["Quality against size", "What each layer became"]);
});

test("the error starts at the layer that was changed", async () => {
  const quantize = { algorithm: "rtn", ignore: ["lm_head", "model.layers.0.*"] };
  const [first, second] = errorsOf(await compress({ ...run, output: scratch(), quantize }));
  expect(first).toEqual({ layer: 0, error: 0 });
  expect(second.error).toBeGreaterThan(0.01);
});

test("layers are matched with the original's across a dropped one, also from a teacher", async () => {
  const idle = await prepareRun(scratch(), {
    config: { num_hidden_layers: 3 },
    edit(tensors) {
      for (const name of ["self_attn.o_proj", "mlp.down_proj"]) tensors[`model.layers.1.${name}.weight`].data.fill(0);
    },
  });
  const config = { ...idle, fidelity: run.fidelity };
  const pruned = await compress({ ...config, modes: ["prune"], prune: { drop_layers: [1], refit: false } });
  const again = await compress({
    ...config,
    model: pruned.exports.hf.path,
    teacher: idle.model,
    output: scratch(),
    modes: [],
  });
  for (const report of [pruned, again]) {
    expect(report.layers.map(({ after }) => after?.ffn_width)).toEqual([64, undefined, 64]);
    expect(errorsOf(report)).toEqual([0, 2].map((layer) => ({ layer, error: 0 })));
    expect(textsOf(runPage(report), "td")).toContain("1 dropped");
  }
});

test("a model with no tokenizer gets a page, without excerpts", async () => {
  const { model, output } = await prepareRun(scratch());
  rmSync(join(model, "tokenizer.json"));
  const data = { evaluation_samples: 2, seq_len: 8 };
  await compress({ model, output, data, quantize: { algorithm: "rtn", refit: false }, fidelity: run.fidelity });
  expect(textsOf(pageIn(output), "h2")).toContain("Where the error comes from");
  expect(textsOf(pageIn(output), ".token")).toEqual([]);
});

test("a character of several tokens is spelled once, whole", async () => {
  const tokenizer = await Tokenizer.load(run.model);
  const [lead, ids] = ["é", "a 語"].map((text) => tokenizer.encode(text, { addSpecialTokens: false }));
  const tokens = ids.map((id) => ({ id, kl: 1, baseTop: ids[0], candidateTop: id }));
  const spelled = spellExcerpt({ lead, tokens }, tokenizer);
  expect(spelled.lead).toBe("é");
  expect(spelled.tokens.map(({ text }) => text)).toEqual(["a", " ", "", "", "語"]);
  expect(spelled.tokens[1]).toEqual({ text: " ", kl: 1, original: "a", compressed: " ", mismatch: true });
});

test("users' text stays text, and a search's scores become heat maps", () => {
  const page = runPage(withHostileText(full));
  expect(textsOf(page, "script, img")).toEqual([]);
  expect(textsOf(page, ".token b")).toContain(HOSTILE);
  expect(textsOf(page, 'g[aria-label="cell"] rect')).toHaveLength(80 * 3 * 2);
  expect(page).not.toMatch(/NaN|undefined|\u202e/);
});
