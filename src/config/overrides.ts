import { isDeepStrictEqual } from "node:util";
import { ConfigError } from "../core/errors.js";
import type { JsonObject } from "../core/json.js";
import { nearest } from "../core/suggest.js";
import { checkedCopy, child, formatKey, isMap, type KeyPath, MANDATORY, MAX_DEPTH, merge, parseKey } from "./tree.js";
import { parseValue, parsing } from "./value.js";

export interface Override {
  text: string;
  action: "set" | "delete";
  key: string;
  path: KeyPath;
  /** The value as typed. Only a deletion may have none. */
  raw?: string;
  value?: unknown;
}

export function parseOverride(given: string): Override {
  // Windows' cmd passes on the single quotes that other shells take off.
  const text = /^'(.+)'$/s.exec(given)?.[1] ?? given;
  const [, prefix, key, raw] = /^(~|\+{0,2})((?:[^=[]|\[[^\]]*\])*)(?:=(.*))?$/s.exec(text) ?? [];
  const path = key === undefined || /^[-+~\s]|\s$/.test(key) ? undefined : parseKey(key);
  const action = prefix === "~" ? "delete" : "set";
  if (!path || path.length > MAX_DEPTH || (action === "set" && raw === undefined)) {
    throw new ConfigError(
      `"${text}" is not an override. Write key=value, as in quantize.group_size=64, or ~key to delete.`,
    );
  }
  if (path.includes("__proto__")) throw new ConfigError(`__proto__ cannot be a key. Remove the override ${text}.`);
  if (path[0] === "defaults") {
    throw new ConfigError(`${text}: the defaults list cannot be set as a value. Choose an option with group=option.`);
  }
  const parsed = raw === undefined ? undefined : parsing(text, () => parseValue(raw));
  return { text, action, key, path, raw, value: checkedCopy({ parsed }, `the override ${text}`).parsed };
}

/** Changes `config` in place. */
export function applyOverride(config: JsonObject, override: Override): void {
  if (override.action === "delete") remove(config, override);
  else set(config, override);
}

function set(config: JsonObject, { text, path, value }: Override): void {
  let node: unknown = config;
  for (const [depth, key] of path.entries()) {
    const parent = formatKey(path.slice(0, depth));
    const old = child(node, key);
    const isVacant = old === undefined || old === null || old === MANDATORY;
    const next = depth === path.length - 1 ? merge(old, value, path) : isVacant ? {} : old;
    if (isMap(node)) node[key] = next;
    else if (!Array.isArray(node)) {
      throw new ConfigError(
        `${text}: ${parent} is ${JSON.stringify(node)}, which has no keys. Set ${parent} as a whole.`,
      );
    } else if (old === undefined) {
      throw new ConfigError(
        `${text}: ${parent} is a list of ${node.length} with no item ${key}. Count from 0, or set it whole: ${parent}=[...].`,
      );
    } else node[Number(key)] = next;
    node = next;
  }
}

function remove(config: JsonObject, { text, key, path, raw, value }: Override): void {
  const parent = path.slice(0, -1).reduce<unknown>(child, config);
  const last = path[path.length - 1];
  const old = child(parent, last);
  if (old === undefined) {
    const near = isMap(parent) ? nearest(last, Object.keys(parent)) : undefined;
    const other = near === undefined ? "" : `, or did you mean ~${formatKey([...path.slice(0, -1), near])}?`;
    throw new ConfigError(`${text}: the config does not set ${key}. Leave the override out${other || "."}`);
  }
  if (raw !== undefined && !isDeepStrictEqual(old, value)) {
    throw new ConfigError(`${text}: ${key} is ${JSON.stringify(old)}. Write ~${key} to delete it whatever its value.`);
  }
  if (Array.isArray(parent)) parent.splice(Number(last), 1);
  else if (isMap(parent)) delete parent[last];
}
