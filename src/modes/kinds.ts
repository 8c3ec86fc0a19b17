import { ConfigError, UnsupportedError } from "../core/errors.js";
import type { LanguageModel } from "../model/language-model.js";
import type { Model } from "../model/model.js";
import type { Network } from "../model/network.js";
import type { Mode } from "./mode.js";

/** How a mode works on an imported model. Its name, settings and order are those that it has for a language model. */
export type NetworkSteps<Config, State> = Pick<Mode<Config, State, Network>, "plan" | "apply" | "restore">;

/** `instead` is what to use on a model of the other kind. */
type Kinds<Config, State, Other> =
  | { language: Mode<Config, State, LanguageModel>; network: NetworkSteps<Config, Other>; instead?: undefined }
  | { language: Mode<Config, State, LanguageModel>; network?: undefined; instead: string }
  | { language?: undefined; network: Mode<Config, Other, Network>; instead: string };

/** One mode for any model, which goes by the model's kind. */
export function forKinds<Config, State, Other>(kinds: Kinds<Config, State, Other>): Mode {
  const common = (kinds.language ?? kinds.network) as Mode;
  const pick = (model: Model): Mode => {
    const own = kinds[model.kind] as Mode | undefined;
    if (!own) {
      const kind = model.kind === "network" ? "an imported ONNX model" : "a language model";
      throw new ConfigError(`The mode ${common.name} does not work on ${kind}. Use ${kinds.instead}.`);
    }
    if (model.kind === "language" || !model.obstacle) return own;
    throw new UnsupportedError(
      `${common.name} cannot work on ${model.origin.file}, as ${model.obstacle}. With 'modes=[]' it can be converted.`,
    );
  };
  return {
    ...common,
    plan: (model, ...rest) => (pick(model) as Required<Mode>).plan(model, ...rest),
    apply: (model, ...rest) => pick(model).apply(model, ...rest),
    restore: (model, ...rest) => pick(model).restore?.(model, ...rest) ?? model,
  };
}
