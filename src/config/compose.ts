import { dirname } from "node:path";
import { fileURLToPath } from "node:url";
import { ConfigError } from "../core/errors.js";
import type { JsonObject } from "../core/json.js";
import { type Choice, type Expansion, expandDefaults, TOP } from "./defaults.js";
import { parseEntry } from "./defaults-entry.js";
import { type ConfigFile, readConfigFile } from "./files.js";
import { findOption, listOptions } from "./groups.js";
import { interpolate } from "./interpolate.js";
import { applyOverride, type Override, parseOverride } from "./overrides.js";
import { checkedCopy, child, isMap } from "./tree.js";

const PACKAGE_CONFIGS = fileURLToPath(new URL("../../configs", import.meta.url));

/** An override that may be about a config group: `quantize=w8a16`, `db@backup=mysql` or `~quantize`. */
interface Selection extends Choice {
  override: Override;
  group: string;
  key: string;
}

/** The file with its defaults, then `values`, then the overrides, with every `${...}` resolved. Not yet validated. */
export async function composeConfig(
  source: { file?: string; values?: JsonObject; overrides?: readonly (string | Override)[] },
  packageConfigs: string = PACKAGE_CONFIGS,
): Promise<JsonObject> {
  const overrides = (source.overrides ?? []).map((given) => (typeof given === "string" ? parseOverride(given) : given));
  const folders = source.file === undefined ? [packageConfigs] : [dirname(source.file), packageConfigs];
  const roots = source.file === undefined ? [] : [await readConfigFile(source.file)];
  if (source.values) roots.push({ origin: "the given values", body: checkedCopy(source.values, "the given values") });

  const selections = (await Promise.all(overrides.map((override) => asSelection(override, folders)))).flat();
  const { config, groups, unsettled } = await expandWith(selections, roots, folders);
  if (unsettled.length > 0) throw new ConfigError(unsettled[0]);

  for (const override of overrides) {
    if (selections.some((selection) => selection.override === override && groups.has(selection.key))) {
      // A dropped group takes the file's own keys for that section with it.
      const leavesKeys = override.action === "delete" && child(config, override.key) !== undefined;
      if (leavesKeys) applyOverride(config, override);
    } else if (/[/@]/.test(override.path[0])) {
      throw new ConfigError(
        `${override.text}: a key with / or @ chooses an option of a config group, and there is no such group or ` +
          "option. Check the names, or separate the parts of an ordinary key with dots.",
      );
    } else applyOverride(config, override);
  }
  return interpolate(config);
}

async function asSelection(override: Override, folders: readonly string[]): Promise<Selection[]> {
  const { action, key, raw, value, text } = override;
  const isWord = raw !== undefined && /^\w[\w.-]*$/.test(raw) && value !== null && typeof value !== "boolean";
  if (action === "set" ? !isWord : raw !== undefined) return [];
  if (!/^[\w-]+(?:\/[\w-]+)*(?:@[\w.-]+)?$/.test(key)) return [];
  const origin = `the override ${text}`;
  const entry = parseEntry({ [key]: raw ?? null }, TOP, origin);
  if ((await listOptions(folders, entry.group)).length === 0) return [];
  return [{ override, origin, group: entry.group, key: entry.key, options: entry.options }];
}

/** Replaces the choices of groups that the defaults hold, and adds the other groups after everything else. */
async function expandWith(
  selections: readonly Selection[],
  roots: readonly ConfigFile[],
  folders: readonly string[],
): Promise<Expansion> {
  const choices = new Map(selections.map((selection) => [selection.key, selection]));
  const added: ConfigFile[] = [];
  let expansion = await expandDefaults(roots, choices, folders);
  // One at a time, because an added option may bring in the group that the next selection is about.
  for (const selection of choices.values()) {
    if (expansion.groups.has(selection.key) || !(await addsGroup(selection, expansion.config, folders))) continue;
    added.push({ origin: selection.origin, body: { defaults: [{ [selection.key]: selection.options }] } });
    expansion = await expandDefaults([...roots, ...added], choices, folders);
  }
  return expansion;
}

/**
 * A folder beside the config file can hold YAML by chance: every run leaves a config.yaml in its output. So a word
 * that names no option is a misspelt option only where the key is known to be a section.
 */
async function addsGroup(
  { group, options }: Selection,
  config: JsonObject,
  folders: readonly string[],
): Promise<boolean> {
  if (options.length === 0) return false;
  return (
    (await findOption(folders, group, options[0])) !== undefined ||
    isMap(group.split("/").reduce<unknown>(child, config)) ||
    (await listOptions(folders.slice(-1), group)).length > 0
  );
}
