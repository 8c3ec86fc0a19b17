/**
 * time-stages.mjs KEY=VALUE...: runs that config, and prints the seconds and the multiply-adds of each stage as JSON,
 * with the best rates of plain matrix products on the same engine. Those in `float32` and in `int8` are counted apart.
 */
import { openBackend } from "../dist/backends/device.js";
import { OnnxRuntimeBackend } from "../dist/backends/onnxruntime.js";
import { productProbe } from "../dist/backends/probe.js";
import { tuneCollector } from "../dist/cli/collector.js";
import { SELF_ATTENTION } from "../dist/graph/attention.js";
import { buildGraph, rewriteGraph } from "../dist/graph/builder.js";
import { compress } from "../dist/index.js";
import { BYTE_PRODUCT, byteProduct, SIGNED, UNSIGNED } from "../dist/linalg/byte-products.js";

const { run } = OnnxRuntimeBackend.prototype;
const product = (sizes) => sizes.reduce((all, size) => all * size, 1);

/** From the shapes of a node's first input and of another value. Causal attention needs half of each product. */
const COUNTS = {
  Gemm: (node, a, b) => product(a) * b[node.attributes.transB ? 0 : 1],
  MatMul: (_, a, b) => product(a) * b.at(-1),
  [BYTE_PRODUCT]: (_, a, b) => product(a) * b.at(-1),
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
  const counts = { float32: 0, int8: 0 };
  for (const [index, node] of nodes.entries())
    counts[node.op === BYTE_PRODUCT ? "int8" : "float32"] += COUNTS[node.op](node, ...shapes(index));
  return counts;
}

function byteProbe(size) {
  const one = (g) => g.float(1);
  const graph = buildGraph((g) =>
    g.output("y", byteProduct(g, g.input("a", UNSIGNED), one(g), g.input("b", SIGNED), one(g))),
  );
  const matrix = (dtype, type) => ({ dtype, shape: [size, size], data: new type(size * size).fill(1) });
  return [graph, { a: matrix("uint8", Uint8Array), b: matrix("int8", Int8Array) }];
}

async function peakRate(probeOf, size = 2048) {
  const [backend, probe] = [await openBackend("cpu"), probeOf(size)];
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
  if (inputs.has("x") || inputs.has("wanted")) return "Hessians";
  return inputs.has("hidden") ? "forward passes" : "solves and rounding";
}

tuneCollector();
const peak = { float32: await peakRate(productProbe), int8: await peakRate(byteProbe) };
const [stages, counts] = [{}, new Map()];
let [task, stage, since] = ["Starting", "Starting", performance.now()];

/** The time up to now goes to the stage that was last entered. */
function enter(next) {
  stages[stage] ??= { seconds: 0, engine: 0, float32: 0, int8: 0 };
  stages[stage].seconds += (performance.now() - since) / 1000;
  [stage, since] = [next, performance.now()];
  stages[stage] ??= { seconds: 0, engine: 0, float32: 0, int8: 0 };
}

OnnxRuntimeBackend.prototype.run = async function timed(graph, feeds) {
  enter(task === "Quantizing" ? `${task}: ${stepOf(graph)}` : task);
  const key = JSON.stringify([graph.nodes, [...graph.inputs.keys()].map((name) => feeds[name].shape)]);
  if (!counts.has(key)) counts.set(key, await countProducts(this, graph, feeds));
  since = performance.now();
  const values = await run.call(this, graph, feeds);
  stages[stage].engine += (performance.now() - since) / 1000;
  for (const [type, count] of Object.entries(counts.get(key))) stages[stage][type] += count;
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
