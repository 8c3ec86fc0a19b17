import { scaleCase } from "../scale.mjs";

const model = "Llama-3.2-1B";

export default scaleCase("Default quantization at 1B", [
  { model, layers: 16, settings: "modes=[quantize] export=[hf,onnx] data.samples=4", mostBytes: 3e9 },
  { model, layers: 1, settings: "modes=[quantize] export=[hf,onnx] data.samples=128", mostBytes: 3e9 },
]);
