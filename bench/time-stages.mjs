/**
 * time-stages.mjs KEY=VALUE...: runs that config, and prints the seconds and the multiply-adds of each stage as JSON,
 * with the best rate of a plain matrix product on the same engine.
 */
import { openBackend } from "../dist/backends/device.js";
import { OnnxRuntimeBackend } from "../dist/backends/onnxruntime.js";
import { productProbe } from "../dist/backends/probe.js";
import { tuneCollector } from "../dist/cli/collector.js";
import { SELF_ATTENTION } from "../dist/graph/attention.js";
import { rewriteGraph } from "../dist/graph/builder.js";
import { compress } from "../dist/index.js";

const { run } = OnnxRuntimeBackend.prototype;
const product = (sizes) => sizes.reduce((all, size) => all * size, 1);

/** From the shapes of a node's first input and of another value. Causal attention needs half of each product. */
const COUNTS = {
  Gemm: (node, a, b) => product(a) * b[node.attributes.transB ? 0 : 1],
  MatMul: (_, a, b) => product(a) * b.at(-1),
  [SELF_ATTENTION]: (_, queries, positions) => product(queries) * positions[1],
};

/** Asks the engine itself for the shapes that each product gets. */
async function countProducts(backend, graph, feeds) {
  const nodes = [];
  const probed = rewriteGraph(graph, (g, node) => {
    if (!COUNTS[node.op]) return undefined;
    for (const [side, input] of [0, node.op === SELF_ATTENTION ? 3 : 1].entries())
      g.output(`shape ${nodes.length} ${side}`, g.op("Shape", [node.inputs[input]]), { dtype: "int64" });
    nodes.push(node);
    return undefined;
  });
  const values = await run.call(backend, probed, feeds);
  const shapes = (index) => [0, 1].map((side) => Array.from(values[`shape ${index} ${side}`].data, Number));
  return nodes.reduce((sum, node, index) => sum + COUNTS[node.op](node, ...shapes(index)), 0);
}

async function peakRate(size = 2048) {
  const [backend, probe] = [await openBackend("cpu"), productProbe(size)];
  let best = 0;
  for (let round = 0; round < 12; round++) {
    const start = performance.now();
    await backend.run(...probe);
    best = Math.max(best, (1000 * size ** 3) / (performance.now() - start));
  }
  await backend.close();
  return best;
}

function stepOf({ inputs }) {
  if (inputs.has("hidden") && !inputs.has("x")) return "forward passes";
  return inputs.has("before/tile 0 0") ? "Hessians" : "solves and rounding";
}

tuneCollector();
const peak = await peakRate();
const [stages, counts] = [{}, new Map()];
let [task, stage, since] = ["Starting", "Starting", performance.now()];

/** The time up to now goes to the stage that was last entered. */
function enter(next) {
  stages[stage] ??= { seconds: 0, engine: 0, products: 0 };
  stages[stage].seconds += (performance.now() - since) / 1000;
  [stage, since] = [next, performance.now()];
  stages[stage] ??= { seconds: 0, engine: 0, products: 0 };
}

OnnxRuntimeBackend.prototype.run = async function timed(graph, feeds) {
  enter(task === "Quantizing" ? `${task}: ${stepOf(graph)}` : task);
  const key = JSON.stringify([graph.nodes, [...graph.inputs.keys()].map((name) => feeds[name].shape)]);
  if (!counts.has(key)) counts.set(key, await countProducts(this, graph, feeds));
  since = performance.now();
  const values = await run.call(this, graph, feeds);
  stages[stage].engine += (performance.now() - since) / 1000;
  stages[stage].products += counts.get(key);
  return values;
};

function onProgress(event) {
  if (event.type !== "progress" || event.task === task) return;
  task = event.task;
  enter(task);
}

await compress({}, { overrides: process.argv.slice(2), onProgress });
enter(stage);
console.log(JSON.stringify({ peak, stages }));
