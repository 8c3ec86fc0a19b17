/** node train-block.mjs MODEL TOKENS STEPS: times bypass's step on block 2. python/train_block.py is its twin. */
import { openBackend } from "../dist/backends/device.js";
import { readHfModel } from "../dist/formats/hf/read.js";
import { ActivationStore } from "../dist/runtime/activations.js";
import { positionsOf } from "../dist/runtime/stream.js";
import { floats, scalar } from "../dist/tensor/tensor.js";
import { blockLoss } from "../dist/train/losses.js";
import { Optimizer } from "../dist/train/optimizer.js";
import { Unit } from "../dist/train/unit.js";

const WARM_UP = 5;
const [folder, tokens, steps] = [process.argv[2], ...process.argv.slice(3).map(Number)];

const model = await readHfModel(folder);
const shape = [tokens, model.head.spec.hiddenSize];
const wave = (pitch) =>
  floats(
    shape,
    floats(shape).data.map((_, i) => Math.sin(pitch * i * i)),
  );
const feeds = { hidden: wave(0.7), target: wave(1.3), positions: positionsOf({ sequences: 1, length: tokens }) };

const engine = { backend: await openBackend(), activations: new ActivationStore() };
const unit = await Unit.open(engine, model.blocks[2].parts, {
  learns: () => true,
  loss(g, value) {
    const target = g.input("target", { dtype: "float32", shape });
    return blockLoss(g, "vectorwise_normalized_mse_loss", value("output"), target, "positions");
  },
});
const settings = { optimizer: "adamw", learningRate: 1e-4, autoScale: 1, betas: [0.9, 0.95], weightDecay: 0, clip: 1 };
const optimizer = new Optimizer(engine.backend, settings, [unit]);

const losses = [];
let start = 0;
for (let step = 1; step <= WARM_UP + steps; step++) {
  losses.push((await unit.backward(feeds, scalar(1))).loss);
  await optimizer.update(step, 1, await optimizer.gradientNorm());
  if (step === WARM_UP) start = performance.now();
}
console.log(JSON.stringify({ ms: (performance.now() - start) / steps, first: losses[0], last: losses.at(-1) }));
await engine.backend.close();
