import { scaleCase } from "../scale.mjs";

const blocks = { model: "Meta-Llama-3.1-8B", layers: 2 };

/** Long enough for the checkpoints that a real run writes, once a minute. */
const TRAINING = "bypass.training_tokens=8192 bypass.validation_samples=1 bypass.validate_every=8";

export default scaleCase("Two blocks at 8B, with the whole vocabulary", [
  { ...blocks, settings: "modes=[quantize] export=[hf,onnx] data.samples=2" },
  { ...blocks, settings: `modes=[prune,bypass] prune.ffn_size=75% data.samples=2 ${TRAINING}` },
]);
