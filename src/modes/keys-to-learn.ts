/** Which weights a mode trains. */
import { ConfigError, messageOf } from "../core/errors.js";
import { nearest } from "../core/suggest.js";
import { EMBEDDING_WEIGHT } from "../model/language-model.js";
import { allBlocks, type Model, weightsOf } from "../model/model.js";
import type { Part } from "../model/part.js";
import { isRoundingScale } from "../model/roundings.js";
import { type Role, roleOf, type SubBlockSpec } from "../model/sub-block.js";
import { CHOICE_BIAS } from "../model/sub-blocks/moe.js";

/** Asked with a weight's name in a checkpoint, and with its sub-block if it is in one. */
export type Learns = (name: string, part?: Part) => boolean;

const inBlock = (part?: Part): boolean => part !== undefined && part.spec.kind !== "head";
const inRole = (part: Part | undefined, role: Role): boolean =>
  part !== undefined && roleOf(part.spec as SubBlockSpec) === role;

const KEY_SETS = new Map<string, Learns>([
  ["entire_model", () => true],
  ["entire_block", (_, part) => inBlock(part)],
  ["subblock_attention", (_, part) => inRole(part, "attention") && part?.spec.kind !== "mamba"],
  ["subblock_mamba", (_, part) => part?.spec.kind === "mamba"],
  ["subblock_ffn", (_, part) => inRole(part, "ffn")],
]);

/** Reads Puzzle's `keys_to_learn`: the name of a set, a list of exact names, or else a regular expression. */
export function keysToLearn(
  mode: string,
  keys: string | readonly string[],
  model: Model,
  scope: "blocks" | "model",
): Learns {
  const own = weightsOf(model);
  const candidates = [
    { name: EMBEDDING_WEIGHT, part: undefined },
    ...allBlocks(model).flatMap(({ prefix, parts }) =>
      parts.flatMap((part) => Object.keys(part.weights).map((name) => ({ name: prefix + name, part }))),
    ),
  ].filter(({ name, part }) => own.has(name) && (scope === "model" || inBlock(part)));

  const tests = [keys].flat().map((key): Learns => {
    const exact: Learns = (name) => name === key || name.endsWith(`.${key}`);
    const test = KEY_SETS.get(key) ?? (typeof keys === "string" ? matching(mode, key) : exact);
    if (candidates.some(({ name, part }) => test(name, part))) return test;
    const known = [...KEY_SETS.keys(), ...candidates.map(({ name }) => name)].filter((name) => name !== key);
    throw new ConfigError(
      `${mode}.keys_to_learn has ${key}, which matches no weight that ${mode} trains. Did you mean ${nearest(key, known)}?`,
    );
  });
  return (name, part) =>
    !name.endsWith(CHOICE_BIAS) && !isRoundingScale(name) && tests.some((test) => test(name, part));
}

function matching(mode: string, pattern: string): Learns {
  try {
    const expression = new RegExp(pattern);
    return (name) => expression.test(name);
  } catch (error) {
    throw new ConfigError(
      `${mode}.keys_to_learn is not a regular expression (${messageOf(error)}). Mend it, or give a list of names.`,
    );
  }
}
