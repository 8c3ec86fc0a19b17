/** Refusing a quantized language model, for the modes that compute with its weights. */
import { InputError } from "../core/errors.js";
import { formatList } from "../core/units.js";
import { type LanguageModel, linearSets } from "../model/language-model.js";
import { weightsOf } from "../model/model.js";
import { isRoutedExpert } from "../model/sub-blocks/moe.js";

export function requireFloats(mode: string, model: LanguageModel): void {
  const quantized = [...weightsOf(model)].flatMap(([name, { encoding }]) => (encoding.kind === "float" ? [] : [name]));
  if (quantized.length > 0)
    throw new InputError(
      `${formatList(quantized)} are quantized. Apply ${mode} to the unquantized model, and quantize after.`,
    );
}

/** For pruning. Whole experts can go whatever their format, but no weight can be cut or refitted in it. */
export function requireUnquantized(model: LanguageModel, expertsToo: boolean): void {
  const quantized = linearSets(model)
    .flat()
    .filter(
      ({ name, weight }) =>
        weight.encoding.inputs ||
        weight.encoding.cache ||
        (weight.encoding.kind !== "float" && (expertsToo || !isRoutedExpert(name))),
    )
    .map(({ name }) => name);
  if (quantized.length > 0)
    throw new InputError(`${formatList(quantized)} are quantized. Prune the unquantized model, and quantize after.`);
}
