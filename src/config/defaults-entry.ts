import { posix } from "node:path";
import { ConfigError } from "../core/errors.js";
import { isMap, type KeyPath } from "./tree.js";

/** Where a config stands: the folder that its own entries are relative to, and the key its values go under. */
export interface Place {
  group: string;
  package: KeyPath;
}

/** One item of a defaults list, other than `_self_`. */
export interface DefaultsEntry extends Place {
  /** A "file" is always included; a "group" includes options that an "override" may replace. */
  kind: "file" | "group" | "override";
  optional: boolean;
  options: string[];
  /** How an override names this entry: `db`, or `db@backup` when it is not in its usual package. */
  key: string;
  /** An `@package` in the list beats a `# @package` header in the file. */
  hasOwnPackage: boolean;
}

export function parseEntry(item: unknown, parent: Place, origin: string): DefaultsEntry {
  const refuse = (problem: string): never => {
    throw new ConfigError(`In the defaults of ${origin}, ${JSON.stringify(item)}: ${problem}`);
  };
  const pairs = isMap(item) ? Object.entries(item) : [];
  if (typeof item !== "string" && pairs.length !== 1) {
    refuse('an entry is "file", "group: option" or "optional group: option", one to a line. Rewrite it so.');
  }
  const [head, choice] = typeof item === "string" ? [item, null] : pairs[0];
  const options = (choice === null ? [] : [choice].flat()).map((option) =>
    typeof option === "string" || typeof option === "number"
      ? String(option)
      : refuse("name the option, or write null."),
  );
  if ([head, ...options].some((text) => text.includes("${"))) {
    refuse("interpolation in a defaults list is not supported. Name the option.");
  }
  const keywords = typeof item === "string" ? [head] : head.trim().split(/\s+/);
  const [target, ownPackage, ...extra] = (keywords.pop() ?? "").split("@");
  const unknown = keywords.find((word) => word !== "optional" && word !== "override");
  if (unknown !== undefined) refuse(`"${unknown}" is not a keyword. Use optional or override.`);
  if (target === "" || extra.length > 0) refuse("write group or group@package.");
  if (target.startsWith("~")) refuse('deleting with ~ is not supported here. Write "override group: null".');
  if (/^\/?hydra\//.test(target)) refuse("Hydra's own settings (hydra/...) are not supported. Remove the entry.");

  const folder = typeof item === "string" ? posix.dirname(target) : target;
  const group = posix.join(folder.startsWith("/") ? "." : parent.group, folder).replace(/^\.\/?$|\/$/, "");
  const path = ownPackage === undefined ? keysOf(folder) : parsePackage(ownPackage, group, origin);
  const fullPackage = placePackage(parent.package, path);
  const isUsual = fullPackage.join(".") === keysOf(group).join(".");
  return {
    kind: typeof item === "string" ? "file" : keywords.includes("override") ? "override" : "group",
    optional: keywords.includes("optional"),
    options: typeof item === "string" ? [posix.basename(target)] : options,
    group,
    package: fullPackage,
    key: isUsual ? group : `${group}@${fullPackage.join(".") || "_global_"}`,
    hasOwnPackage: ownPackage !== undefined,
  };
}

/** The package that a `# @package` header names, which is always counted from the top. */
export function headerPackage(header: string, group: string, origin: string): KeyPath {
  return placePackage([], parsePackage(header, group, origin));
}

function parsePackage(text: string, group: string, origin: string): KeyPath {
  const keys = text.split(".");
  if (keys.some((key) => !/^[\w-]+$/.test(key) || key === "_name_")) {
    throw new ConfigError(
      `In ${origin}: the package "${text}" is not supported. Use dotted keys, _global_, _group_ or _here_.`,
    );
  }
  return keys.flatMap((key) => (key === "_here_" ? [] : key === "_group_" ? ["_global_", ...keysOf(group)] : key));
}

function placePackage(parent: KeyPath, path: KeyPath): KeyPath {
  const keys = [...parent, ...path];
  return keys.slice(keys.lastIndexOf("_global_") + 1);
}

function keysOf(folder: string): KeyPath {
  return folder.split("/").filter((name) => !/^\.{0,2}$/.test(name));
}
