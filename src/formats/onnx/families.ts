import { UnsupportedError } from "../../core/errors.js";
import { ConfigReader } from "../../model/families/config-reader.js";
import { hasLongRope } from "../../model/families/phi3.js";
import { type LanguageModel, partOf } from "../../model/language-model.js";

/** Refuses a model that the ONNX decoder would compute wrongly, or not at all. */
export function requireOnnxFamily({ blocks, origin }: LanguageModel): void {
  if (blocks.some((block) => partOf(block, "mamba"))) {
    throw new UnsupportedError(
      "The onnx export has no recurrent state, so it cannot hold Mamba layers. Use export=[hf].",
    );
  }
  if (hasLongRope(new ConfigReader(origin.config, "The model's config"))) {
    throw new UnsupportedError(
      `The onnx export has no longrope, so it would be wrong past ${origin.contextLength} tokens. Use export=[hf].`,
    );
  }
}

export function familyNotes({ origin }: LanguageModel): string[] {
  return origin.family === "mixtral"
    ? ["transformers.js 4.3 has no class for mixtral, so run the onnx export with ONNX Runtime itself."]
    : [];
}
