/** Linear replacements: one matrix, fitted by least squares, in the place of an attention or an FFN. */
import { ConfigError } from "../../core/errors.js";
import { type LanguageModel, linearRoles } from "../../model/language-model.js";
import {
  counterpart,
  type LinearSpec,
  makeSubBlock,
  ROLES,
  type Role,
  roleOf,
  type SubBlock,
} from "../../model/sub-block.js";
import { floatDTypeOf, weightOf } from "../../model/weight.js";
import type { Loaded } from "../../runtime/flow.js";
import { narrow } from "../../tensor/float-formats.js";
import { type Floats, floats } from "../../tensor/tensor.js";
import type { PruneConfig } from "./config.js";
import { Draft } from "./draft.js";

/** For each layer, the places that are to hold one: those that do already, and those that the config names. */
export function linearPlaces({ blocks }: LanguageModel, config: PruneConfig): Role[][] {
  const lists = { attention: [config.heads, config.kv_heads], ffn: [config.ffn_size, config.experts] };
  const removed = (role: Role, layer: number): boolean =>
    lists[role].some((list) => Array.isArray(list) && list[layer] === 0);
  const places = blocks.map((block, layer) => linearRoles(block).filter((role) => !removed(role, layer)));
  for (const role of ROLES) {
    const key = `linear_${role}` as const;
    for (const layer of config[key] ?? []) {
      if (!config.refit) throw new ConfigError(`prune.${key} fits its matrices by refitting. Leave prune.refit on.`);
      if (!blocks[layer]?.parts.some(({ spec }) => roleOf(spec) === role)) {
        throw new ConfigError(`prune.${key} has ${layer}, but the model has no such layer with an ${role}. Drop it.`);
      }
      if (!places[layer].includes(role)) places[layer].push(role);
    }
  }
  return places;
}

/** A replacement for `part` that adds nothing yet. It has the norm in `weights`, which are those of `part` so far. */
export function linearDraft(part: SubBlock, { weights }: Loaded, spec: LinearSpec): Draft {
  const values: Record<string, Floats> = {};
  const start = makeSubBlock(spec, (name, shape) => {
    values[name] = (weights[name] as Floats | undefined) ?? floats(shape);
    return weightOf(narrow(values[name], floatDTypeOf(counterpart(part, name))));
  });
  return new Draft(start, values);
}
