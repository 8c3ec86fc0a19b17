/** ResNet-20 through fastnas, distill and w8a8, the last beside onnxruntime.quantization. */
import { statSync } from "node:fs";
import { join } from "node:path";
import { dataFile } from "../inputs.mjs";
import { jsonFrom, measure, mtcli, python } from "../processes.mjs";

const model = dataFile("onnx/resnet20-cifar10.onnx");
const [train, test] = ["train-20000.bin", "test-1000.bin"].map((name) => dataFile("cifar10", name));
const BOUND = "fastnas.constraints.flops=30e6";

export default async function network({ folder, smoke }) {
  const samples = smoke ? 64 : 1024;
  const common = [
    `model=${model}`,
    `data.calibration=${train}`,
    `data.evaluation=${test}`,
    `data.samples=${samples}`,
    "data.mean=[0.485,0.456,0.406]",
    "data.std=[0.229,0.224,0.225]",
  ];
  const search = [BOUND, ...(smoke ? ["fastnas.scoring_samples=8", "fastnas.num_solutions=1"] : [])];
  const ours = {
    fastnas: ["modes=[fastnas]", ...search],
    "fastnas, binary search": ["modes=[fastnas]", ...search, "fastnas.searcher=binary"],
    "fastnas, distill": [
      "modes=[fastnas,distill]",
      ...search,
      smoke ? "distill.training_tokens=128" : "distill.epochs=2",
    ],
    w8a8: ["modes=[quantize]", "quantize.scheme=w8a8"],
  };
  const runs = [{ name: "original", file: model }];
  for (const [name, settings] of Object.entries(ours)) {
    const output = join(folder, `${runs.length}`);
    runs.push({
      name,
      file: join(output, "onnx/model.onnx"),
      ...(await measure(name, mtcli("compress", ...common, `output=${output}`, ...settings))),
    });
  }
  for (const method of ["MinMax", "Percentile"]) {
    const [name, file] = [`onnxruntime.quantization, ${method}`, join(folder, `${method}.onnx`)];
    runs.push({
      name,
      file,
      ...(await measure(name, python("onnxruntime_int8.py", "quantize", model, train, samples, method, file))),
    });
  }
  const scores = await jsonFrom(python("onnxruntime_int8.py", "score", test, ...runs.map(({ file }) => file)));
  const [original, pruned, , distilled, rounded] = scores.map(({ accuracy }) => Math.round(1000 * accuracy) / 10);
  const targets = {
    "fastnas keeps less than 89.0%": pruned < 89,
    "fastnas takes 90 s or more": runs[1].seconds >= 90,
    "distill keeps less than 90.6%": distilled < 90.6,
    "w8a8 loses more than 0.5 points": rounded < original - 0.5,
  };
  return {
    title: `ResNet-20 on CIFAR-10: ${BOUND}, and int8`,
    rows: [
      ["", "accuracy, %", "same class, %", "latency, ms", "file, kB", "time, s", "peak memory, MB"],
      ...runs.map(({ name, file, seconds, peak_bytes }, i) => [
        name,
        ...[scores[i].accuracy, scores[i].agreement].map((share) => (100 * share).toFixed(1)),
        scores[i].ms.toFixed(3),
        (statSync(file).size / 1e3).toFixed(0),
        seconds?.toFixed(0) ?? "",
        peak_bytes ? (peak_bytes / 1e6).toFixed(0) : "",
      ]),
    ],
    failures: smoke ? [] : Object.keys(targets).filter((target) => targets[target]),
  };
}
