/** The q4 ONNX export beside the same model from onnxruntime-genai's builder. It must decode no slower. */
import { statSync } from "node:fs";
import { join } from "node:path";
import { interpreter, smolLM2, textFile } from "../inputs.mjs";
import { jsonFrom, measure, mtcli, python, score } from "../processes.mjs";

/** The builder's default is first: groups of 32 and one 4-bit table. The second keeps the table in floats, as mtcli's does. */
const PAIRS = [
  { name: "4-bit table", ours: ["quantize.embedding=true", "quantize.head=true"], theirs: [] },
  {
    name: "float table",
    ours: [],
    theirs: ["--extra_options", "nodes_to_exclude=/lm_head/MatMul,/model/embed_tokens/Gather"],
  },
];

export default async function decoding({ folder, smoke }) {
  const runs = [];
  for (const [index, { name, ours, theirs }] of PAIRS.entries()) {
    const [own, peer] = [join(folder, `mtcli-${index}`), join(folder, `genai-${index}`)];
    // The speed does not depend on how the codes were chosen, and both round to nearest.
    const settings = ["modes=[quantize]", "quantize.algorithm=rtn", "quantize.group_size=32", "fidelity=null", ...ours];
    await measure("mtcli", mtcli("compress", `model=${smolLM2}`, `output=${own}`, "export=[onnx]", ...settings));
    const build = ["-i", smolLM2, "-o", peer, "-c", join(folder, "cache"), "-p", "int4", "-e", "cpu", ...theirs];
    await measure("onnxruntime-genai", [interpreter, "-m", "onnxruntime_genai.models.builder", ...build]);
    runs.push(
      { name: `mtcli, ${name}`, file: join(own, "onnx/onnx/model_q4.onnx"), weights: "" },
      { name: `onnxruntime-genai, ${name}`, file: join(peer, "model.onnx"), weights: ".data" },
    );
  }
  const files = runs.map(({ file }) => file);
  const speeds = await jsonFrom(python("decode_speed.py", ...(smoke ? [8, 4, 1] : [128, 64, 12]), ...files));
  const evaluation = { text: textFile("wikitext2-evaluation.txt"), windows: smoke ? 1 : 4, length: 512 };
  const [, ...scores] = await score(smolLM2, files, evaluation);
  return {
    title: "SmolLM2 in ONNX Runtime: 64 greedy tokens after a prompt of 128",
    rows: [
      ["", "decoding, tokens/s", "prompt, tokens/s", "weights, MB", "KL"],
      ...runs.map(({ name, file, weights }, i) => [
        name,
        speeds[i].decoding.toFixed(1),
        speeds[i].prompt.toFixed(0),
        (statSync(file + weights).size / 1e6).toFixed(1),
        scores[i].kl.toFixed(3),
      ]),
    ],
    failures: PAIRS.filter((_, i) => speeds[2 * i].decoding < speeds[2 * i + 1].decoding).map(
      ({ name }) => `with a ${name}, mtcli's file decodes more slowly`,
    ),
  };
}
