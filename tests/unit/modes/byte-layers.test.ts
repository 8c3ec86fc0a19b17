import { expect, test } from "vitest";
import { type CompressConfig, compress } from "../../../src/index.js";
import { multipliesBytes } from "../../../src/linalg/byte-products.js";
import { sharedEngine } from "../../support/engine.js";
import { digestsOf, prepareRun } from "../../support/runs.js";
import { scratchFolders } from "../../support/scratch.js";

const { backend } = await sharedEngine();
const scratch = scratchFolders();
const WIDE = { hidden_size: 512, head_dim: 16, num_hidden_layers: 1, attention_bias: true };
const run = await prepareRun(scratch(), { config: WIDE });
const data = { ...run.data, samples: 40, evaluation_samples: 8 };

async function outcome(quantize: object, rest: CompressConfig = {}) {
  const { exports, fidelity, modes } = await compress({ ...run, data, output: scratch(), quantize, ...rest });
  return {
    details: modes[0].details,
    weights: digestsOf(exports.hf.path)["model.safetensors"],
    kl: Number(fidelity?.hf.overall.kl.mean),
  };
}

test.runIf(await multipliesBytes(backend))(
  "int8 calibration is as good as float, and repeats when spilled",
  async () => {
    const checked = { fidelity: { max_new_tokens: 0 } };
    const [bytes, exact] = [await outcome({}, checked), await outcome({ products: "float" }, checked)];
    expect([bytes.details, exact.details]).toMatchObject([{ products: "int8" }, { products: "float" }]);
    expect(bytes.weights).not.toBe(exact.weights);
    expect(bytes.kl).toBeLessThan(1.1 * exact.kl);
    expect((await outcome({}, { memory_budget: 0 })).weights).toBe(bytes.weights);
  },
);

test("8-bit weights are calibrated in float32", async () => {
  const settings = { scheme: "w8a16", refit: false };
  expect((await outcome(settings)).weights).toBe((await outcome({ ...settings, products: "float" })).weights);
});
