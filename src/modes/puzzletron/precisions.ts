/** The precisions that are tried, and the encodings that each gives a model. */
import { ConfigError } from "../../core/errors.js";
import { hashOf } from "../../core/hash.js";
import type { LanguageModel } from "../../model/language-model.js";
import type { PlanContext } from "../mode.js";
import { quantizeSchema } from "../quantize/config.js";
import { assignEncodings, EMBEDDING, type Formats, HEAD, withFormats } from "../quantize/formats.js";
import { SCHEMES } from "../quantize/schemes/index.js";
import { FLOAT_PRECISION, type Precision, type PuzzletronConfig } from "./config.js";

export type Precisions = ReadonlyMap<Precision, Formats>;

/** For `search: [precision]` with no list. GGUF's are taken where every export can hold them. */
const USUAL_GGUF: readonly Precision[] = ["q2_k", "q3_k", "iq4_nl", "q4_k", "q5_k", "q6_k", "q8_0"];
const USUAL: readonly Precision[] = ["w4a16", "w8a16", FLOAT_PRECISION];

function formatsAt(model: LanguageModel, scheme: Precision, { group_size }: PuzzletronConfig, ends: boolean): Formats {
  if (scheme === FLOAT_PRECISION) return {};
  const end = ends && scheme;
  return assignEncodings(model, quantizeSchema.parse({ scheme, group_size, embedding: end, head: end })).formats;
}

/** Where a type does not fit it gives way to another, so two precisions can come to the same. The later name stays. */
export function distinct(all: readonly (readonly [Precision, Formats])[]): Precisions {
  return new Map(new Map(all.map((entry) => [hashOf(entry[1]), entry])).values());
}

/** Those of the blocks, and those of the embedding and the head. Throws if an export cannot hold one that was asked for. */
export function precisionsOf(
  model: LanguageModel,
  config: PuzzletronConfig,
  context: Pick<PlanContext, "holds" | "savedBytes">,
): Record<"blocks" | "ends", Precisions> {
  const { search, precisions } = config;
  if (search && !search.includes("precision") && precisions) {
    throw new ConfigError(
      "puzzletron.precisions is given, but puzzletron.search lacks precision. Add it, or drop the list.",
    );
  }
  const isHeld = (formats: Formats): boolean => context.holds(withFormats(model, formats));
  const usual = (): readonly Precision[] =>
    isHeld(formatsAt(model, USUAL_GGUF[0], config, false)) ? USUAL_GGUF : USUAL;
  const names = [...new Set(precisions ?? (search?.includes("precision") ? usual() : [FLOAT_PRECISION]))];
  const blocks = names.map((name) => [name, formatsAt(model, name, config, false)] as const);
  for (const [name, formats] of blocks) if (name !== FLOAT_PRECISION) context.savedBytes(withFormats(model, formats));

  const quantizing = names.filter(
    (name) => name !== FLOAT_PRECISION && (config.ends === "auto" ? SCHEMES[name].quantizesEnds : config.ends),
  );
  const ends = quantizing
    .map((name) => [name, formatsAt(model, name, config, true)] as const)
    .filter(([, formats]) => isHeld(formats))
    .map(
      ([name, formats]) =>
        [
          name,
          Object.fromEntries(Object.entries(formats).filter(([layer]) => layer === EMBEDDING || layer === HEAD)),
        ] as const,
    );
  return { blocks: new Map(blocks), ends: distinct([...ends, [FLOAT_PRECISION, {}]]) };
}
