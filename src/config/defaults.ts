import { resolve } from "node:path";
import { ConfigError } from "../core/errors.js";
import type { JsonObject } from "../core/json.js";
import { nearest } from "../core/suggest.js";
import { type DefaultsEntry, headerPackage, type Place, parseEntry } from "./defaults-entry.js";
import { type ConfigFile, readConfigFile } from "./files.js";
import { findOption, listOptions, missingOption } from "./groups.js";
import { checkedCopy, MANDATORY, mergeMaps } from "./tree.js";

const MAX_FILES = 1000;
export const TOP: Place = { group: "", package: [] };

/** The options that replace those a defaults list gives a group. */
export interface Choice {
  options: string[];
  origin: string;
}

export interface Expansion {
  config: JsonObject;
  /** The keys of the groups that the defaults lists hold. */
  groups: ReadonlySet<string>;
  /** Why the result is not final: adding another group may yet settle these. */
  unsettled: string[];
}

interface Walk {
  folders: readonly string[];
  choices: Map<string, Choice>;
  groups: Set<string>;
  unsettled: string[];
  files: number;
}

/** Merges `roots` in order, each with all that its defaults list includes. `given` beats any `override` entry. */
export async function expandDefaults(
  roots: readonly ConfigFile[],
  given: ReadonlyMap<string, Choice>,
  folders: readonly string[],
): Promise<Expansion> {
  const walk: Walk = { folders, choices: new Map(given), groups: new Set(), unsettled: [], files: 0 };
  const layers: JsonObject[] = [];
  for (const root of roots.toReversed()) {
    layers.unshift(...(await layersOf(walk, root, placeOf(root, TOP), [root.origin], new Set())));
  }
  for (const [key, { origin }] of walk.choices) {
    if (given.has(key) || walk.groups.has(key)) continue;
    const near = nearest(key, [...walk.groups]);
    const hint = near === undefined ? "" : ` The nearest group is ${near}.`;
    walk.unsettled.push(`In ${origin}: no earlier default chooses ${key}. Remove "override" to add the group.${hint}`);
  }
  const config = layers.reduce((base, layer) => mergeMaps(base, layer), {});
  return { config, groups: walk.groups, unsettled: walk.unsettled };
}

/** Walks from last to first, so that an override is known before the entry it replaces, and the last one wins. */
async function layersOf(
  walk: Walk,
  { origin, body }: ConfigFile,
  place: Place,
  chain: readonly string[],
  seen: Set<string>,
): Promise<JsonObject[]> {
  const { defaults, ...values } = body;
  const items = defaults ?? [];
  if (!Array.isArray(items))
    throw new ConfigError(`In ${origin}: defaults has to be a list. Start each entry with "- ".`);
  const selves = items.filter((item) => item === "_self_").length;
  if (selves > 1) throw new ConfigError(`In ${origin}: _self_ is in the defaults twice. Remove one.`);
  const entries = (selves === 0 ? [...items, "_self_"] : items)
    .map((item) => (item === "_self_" ? undefined : parseEntry(item, place, origin)))
    .reverse();
  for (const entry of entries) {
    if (entry?.kind !== "override" || walk.choices.has(entry.key)) continue;
    if (seen.has(entry.key)) {
      throw new ConfigError(`In ${origin}: the override of ${entry.key} comes before the group. Move it after.`);
    }
    walk.choices.set(entry.key, { options: entry.options, origin });
  }
  const layers: JsonObject[] = [];
  for (const entry of entries) {
    if (entry === undefined) {
      const placed = place.package.reduceRight((inner, key) => ({ [key]: inner }), values);
      layers.unshift(checkedCopy(placed, origin));
    } else if (entry.kind !== "override") {
      layers.unshift(...(await include(walk, entry, origin, chain, seen)));
    }
  }
  return layers;
}

async function include(
  walk: Walk,
  entry: DefaultsEntry,
  listedIn: string,
  chain: readonly string[],
  seen: Set<string>,
): Promise<JsonObject[]> {
  if (entry.kind === "group") {
    if (seen.has(entry.key)) {
      throw new ConfigError(
        `In ${listedIn}: ${entry.key} is chosen more than once. Put "override" before the later choice.`,
      );
    }
    seen.add(entry.key);
    walk.groups.add(entry.key);
  }
  const choice = entry.kind === "group" ? walk.choices.get(entry.key) : undefined;
  const { options, origin } = choice ?? { options: entry.options, origin: listedIn };
  const layers: JsonObject[] = [];
  for (const option of options.toReversed()) {
    if (option === MANDATORY) {
      const choices = (await listOptions(walk.folders, entry.group)).join("|") || "OPTION";
      walk.unsettled.push(`In ${origin}: the group ${entry.key} needs a choice. Give it with ${entry.key}=${choices}.`);
      continue;
    }
    const path = await findOption(walk.folders, entry.group, option);
    if (path === undefined) {
      if (entry.optional && !choice) continue;
      throw await missingOption(walk.folders, entry.group, option, origin);
    }
    if (chain.some((including) => resolve(including) === resolve(path))) {
      throw new ConfigError(
        `Defaults lists form a cycle: ${[...chain, path].join(" -> ")}. Remove one of the entries.`,
      );
    }
    if (++walk.files > MAX_FILES) {
      throw new ConfigError(`The defaults of ${chain[0]} include more than ${MAX_FILES} files. Include fewer.`);
    }
    const file = await readConfigFile(path);
    const place = entry.hasOwnPackage ? entry : placeOf(file, entry);
    layers.unshift(...(await layersOf(walk, file, place, [...chain, path], seen)));
  }
  return layers;
}

function placeOf({ packageHeader, origin }: ConfigFile, usual: Place): Place {
  if (packageHeader === undefined) return usual;
  return { group: usual.group, package: headerPackage(packageHeader, usual.group, origin) };
}
