/** w4a16 by each of three methods, beside llm-compressor's GPTQ and RTN. */
import { rmSync, statSync } from "node:fs";
import { basename, join } from "node:path";
import { smolLM2, stories260K, textFile } from "../inputs.mjs";
import { measureAll, median, mtcli, python, score } from "../processes.mjs";

const FULL = { model: smolLM2, groupSize: 64, samples: 32, length: 512 };
const SMOKE = { model: stories260K, groupSize: 4, samples: 4, length: 64 };

/** `share` is the most of that peer's time that a method may take. */
const METHODS = [
  { name: "mtcli", settings: [], peer: "gptq", share: 0.75 },
  { name: "mtcli, `refit=false`", settings: ["quantize.refit=false"], peer: "gptq", share: 0.4 },
  { name: "mtcli, `algorithm=rtn`", settings: ["quantize.algorithm=rtn"], peer: "rtn", share: 0.25 },
];

/** A run of seconds is at the mercy of one slow moment, so it is repeated, and its median counts. */
const ROUNDS = { gptq: 1, rtn: 5 };

export default async function quantize({ folder, smoke }) {
  const { model, groupSize, samples, length } = smoke ? SMOKE : FULL;
  const text = textFile("wikitext2-calibration.txt");
  const common = [
    ...[`model=${model}`, "modes=[quantize]", "export=[hf]", "fidelity=null"],
    ...["quantize.scheme=w4a16", `quantize.group_size=${groupSize}`],
    ...[`data.calibration=${text}`, `data.samples=${samples}`, `data.seq_len=${length}`],
  ];
  const [ours, peers] = [[], {}];
  for (const peer of new Set(METHODS.map((method) => method.peer))) {
    const [name, path] = [`llm-compressor, ${peer.toUpperCase()}`, join(folder, peer)];
    const methods = METHODS.filter((method) => method.peer === peer);
    const outputs = methods.map((_, index) => join(folder, `${peer}-${index}`));
    const commands = [
      python("llm_compressor_recipe.py", model, text, path, "W4A16", peer, groupSize, samples, length),
      ...methods.map(({ settings }, index) => mtcli("compress", ...common, `output=${outputs[index]}`, ...settings)),
    ];
    const rounds = [];
    while (rounds.length < (smoke ? 1 : ROUNDS[peer])) {
      for (const output of [path, ...outputs]) rmSync(output, { recursive: true, force: true });
      rounds.push(await measureAll(`${name} and mtcli`, commands));
    }
    const [theirs, ...costs] = commands.map((_, index) =>
      Object.fromEntries(
        ["seconds", "peak_bytes"].map((key) => [key, median(rounds.map((round) => round[index][key]))]),
      ),
    );
    peers[peer] = { name, path, ...theirs };
    ours.push(...methods.map((method, index) => ({ ...method, ...costs[index], path: join(outputs[index], "hf") })));
  }

  const runs = [{ name: "original", path: model }, ...ours, ...Object.values(peers)];
  const paths = runs.slice(1).map(({ path }) => path);
  const scores = await score(model, paths, { text: textFile("wikitext2-evaluation.txt"), windows: 16, length });
  const ratio = (run, key) => run[key] / peers[run.peer][key];
  return {
    title: `${basename(model)}: w4a16 in groups of ${groupSize}, ${samples} × ${length} tokens of WikiText-2`,
    rows: [
      ["", "time, s", "÷ peer", "peak memory, MB", "÷ peer", "weights, MB", "KL", "perplexity"],
      ...runs.map((run, i) => [
        run.name,
        run.seconds?.toFixed(1) ?? "",
        run.peer ? ratio(run, "seconds").toFixed(2) : "",
        run.peak_bytes ? (run.peak_bytes / 1e6).toFixed(0) : "",
        run.peer ? ratio(run, "peak_bytes").toFixed(2) : "",
        (statSync(join(run.path, "model.safetensors")).size / 1e6).toFixed(1),
        scores[i].kl.toFixed(4),
        scores[i].perplexity.toFixed(2),
      ]),
    ],
    failures: ours.flatMap((run) => [
      ...(ratio(run, "seconds") > run.share ? [`${run.name} takes more than ${run.share} of its peer's time`] : []),
      ...(ratio(run, "peak_bytes") > 1 ? [`${run.name} needs more memory than its peer`] : []),
    ]),
  };
}
