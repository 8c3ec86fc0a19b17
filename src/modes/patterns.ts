/** The patterns by which a config names layers. */
import picomatch from "picomatch";
import { z } from "zod";
import { ConfigError, messageOf } from "../core/errors.js";
import { nearest } from "../core/suggest.js";

/** A list, or one pattern alone. */
export const patternsSchema = z.preprocess(
  (value) => (typeof value === "string" ? [value] : value),
  z.array(z.string().min(1)),
);

/**
 * A glob matches a layer if it matches any run of its name's dotted parts, so "down_proj", "*.down_proj" and
 * "layers.0" all work. After "re:" comes a regular expression, anchored at the start, as in llm-compressor.
 */
export function matcher(pattern: string, key: string): (name: string) => boolean {
  try {
    if (pattern.startsWith("re:")) {
      const expression = new RegExp(`^(?:${pattern.slice(3)})`);
      return (name) => expression.test(name);
    }
    const glob = picomatch(pattern, { nonegate: true });
    return (name) => {
      const parts = name.split(".");
      return parts.some((_, start) =>
        parts.some((_, last) => last >= start && glob(parts.slice(start, last + 1).join("."))),
      );
    };
  } catch (error) {
    throw new ConfigError(`${key} has the pattern ${pattern}, which cannot be read (${messageOf(error)}). Mend it.`);
  }
}

/** Refuses a pattern that matches no layer, unless it matches one of the `harmless` names. */
export function select<L extends { name: string }>(
  layers: readonly L[],
  pattern: string,
  key: string,
  harmless: readonly string[] = [],
): L[] {
  const matches = matcher(pattern, key);
  const selected = layers.filter(({ name }) => matches(name));
  if (selected.length > 0 || harmless.some(matches)) return selected;
  const spellings = layers.flatMap(({ name }) => [name, name.replace(/.*\./, ""), name.replace(/.*\./, "*.")]);
  throw new ConfigError(
    `${key} has ${pattern}, which matches no linear layer. Did you mean ${nearest(pattern, spellings)}? ` +
      `Layers have names like ${layers[0].name}.`,
  );
}
