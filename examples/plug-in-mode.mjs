// node plug-in-mode.mjs model=./M output=out: a mode of your own, before a built-in one.
import { compress, readFloats, registerMode, weightLike, weightsOf, withWeights } from "mtcli";

registerMode({
  name: "clip",
  /** Limits each projection's weights to four times their root mean square. */
  async apply(model) {
    const changed = new Map();
    for (const [name, weight] of weightsOf(model)) {
      if (!name.endsWith("_proj.weight")) continue;
      const { data } = await readFloats(weight);
      const limit = 4 * Math.sqrt(data.reduce((sum, value) => sum + value * value, 0) / data.length);
      const clipped = data.map((value) => Math.max(-limit, Math.min(limit, value)));
      changed.set(name, weightLike(weight, clipped));
    }
    return { model: withWeights(model, changed), report: { layers: changed.size } };
  },
});

const report = await compress({ modes: ["clip", "quantize"] }, { overrides: process.argv.slice(2) });
console.log(`KL ${report.fidelity?.hf.overall.kl.mean}`);
