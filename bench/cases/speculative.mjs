/** Acceptance length and speed of trained drafts, on unseen TinyStories openings. N-gram lookup is the peer. */
import { readFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { smolLM2, stories260K, textFile } from "../inputs.mjs";
import { measure, mtcli } from "../processes.mjs";

/** A model, its `speculative` settings, and the least acceptance length and speed-up that count as met. */
const FULL = [
  [stories260K, "method=eagle3 steps=3 training_tokens=2e6", { acceptance: 2.1 }],
  [stories260K, "method=dflash block_size=8 training_tokens=2e6", { acceptance: 2.1 }],
  [smolLM2, "training_tokens=6e5 generated_tokens=1e5 response_tokens=128 evaluation_prompts=8", { speedup: 1.3 }],
];
const SMOKE = [[stories260K, "method=eagle3 training_tokens=5e4 evaluation_prompts=4", { acceptance: 1.5 }]];

export default async function speculative({ folder, smoke }) {
  const rows = [
    ["model", "settings", "acceptance length", "n-gram's", "speed-up", "n-gram's", "time, s", "peak memory, MB"],
  ];
  const failures = [];
  for (const [index, [model, settings, { acceptance = 0, speedup = 0 }]] of (smoke ? SMOKE : FULL).entries()) {
    const output = join(folder, String(index));
    const data = ["calibration", "evaluation"].map((use) => `data.${use}=${textFile(`tinystories-${use}.jsonl`)}`);
    const keys = settings.split(" ").map((setting) => `speculative.${setting}`);
    const command = mtcli(
      "compress",
      `model=${model}`,
      `output=${output}`,
      "modes=[speculative]",
      "fidelity=null",
      ...data,
      ...keys,
    );
    const { seconds, peak_bytes } = await measure(settings, command);
    const { draft } = JSON.parse(await readFile(join(output, "report.json"), "utf8"));
    const { ngram } = draft;
    const lengths = [draft, ngram].map((own) => own.acceptance_length.toFixed(2));
    const speeds = [draft, ngram].map((own) => (own.tokens_per_second / draft.tokens_per_second_without).toFixed(2));
    rows.push([basename(model), settings, ...lengths, ...speeds, seconds.toFixed(0), (peak_bytes / 1e6).toFixed(0)]);

    const misses = [
      draft.acceptance_length < acceptance && `an acceptance length below ${acceptance}`,
      draft.acceptance_length <= ngram.acceptance_length && "no longer an acceptance than n-gram lookup",
      draft.speedup < speedup && `a speed-up below ${speedup}`,
      draft.identical_outputs < draft.prompts.samples && "another text than the model alone",
    ];
    failures.push(...misses.filter(Boolean).map((miss) => `${basename(model)} with ${settings} gives ${miss}`));
  }
  return { title: "Speculative decoding", rows, failures };
}
