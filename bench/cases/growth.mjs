import { scaleCase } from "../scale.mjs";

const run = (layers, samples) => ({
  model: "SmolLM2-135M",
  layers,
  settings: `modes=[quantize] data.samples=${samples} memory_budget=64MB`,
});

export default scaleCase(
  "Ten times the samples, or the depth",
  [run(3, 16), run(3, 160), run(30, 16)],
  ([base, ...grown]) =>
    grown.flatMap(({ layers, settings, seconds, peak_bytes }) => [
      ...(seconds > 10 * base.seconds ? [`${layers} blocks with ${settings} take over ten times as long`] : []),
      ...(peak_bytes > 1.2 * base.peak_bytes ? [`${layers} blocks with ${settings} need a fifth more memory`] : []),
    ]),
);
