import { ConfigError } from "../core/errors.js";
import type { JsonObject } from "../core/json.js";
import { nearest } from "../core/suggest.js";
import { child, formatKey, isMap, type KeyPath, MANDATORY, parseKey } from "./tree.js";
import { closingBracket, parseValue, parsing, splitItems, unquote } from "./value.js";

// A few lines that each refer twice to the one before would otherwise fill the memory.
const MAX_EXPANSION = 5_000_000;
const MAX_NESTING = 200;

interface Resolution {
  root: JsonObject;
  /** The keys being resolved, outermost first. */
  open: string[];
  nesting: number;
  /** Characters and values made so far. */
  expansion: number;
}

/** A copy of the config with every `${...}` replaced, as OmegaConf would. */
export function interpolate(config: JsonObject): JsonObject {
  return resolve({ root: config, open: [], nesting: 0, expansion: 0 }, config, []) as JsonObject;
}

/** The spelling of `text` that `interpolate` turns back into it. */
export function escapeText(text: string): string {
  if (/^\\*\?\?\?$/.test(text)) return `\\${text}`;
  return text.replace(/(?<!\\)(\\*)\$\{/g, (all: string, slashes: string): string => `${slashes}\\${all}`);
}

function resolve(state: Resolution, node: unknown, path: KeyPath): unknown {
  const key = formatKey(path);
  state.expansion += typeof node === "string" ? node.length + 10 : 10;
  if (state.expansion > MAX_EXPANSION) {
    throw new ConfigError(`The references at ${state.open[0] ?? key} expand to too much data. Use fewer of them.`);
  }
  if (Array.isArray(node)) return node.map((item, index) => resolve(state, item, [...path, String(index)]));
  if (isMap(node)) {
    return Object.fromEntries(
      Object.entries(node).map(([name, item]) => [name, resolve(state, item, [...path, name])]),
    );
  }
  if (typeof node !== "string") return node;
  if (node === MANDATORY) throw new ConfigError(`${key} is mandatory (???) and has no value. Give it with ${key}=...`);
  if (/^\\+\?\?\?$/.test(node)) return node.slice(1);
  if (state.open.includes(key)) {
    const cycle = [...state.open.slice(state.open.indexOf(key)), key].join(" -> ");
    throw new ConfigError(`References form a cycle: ${cycle}. Give one of them a plain value.`);
  }
  state.open.push(key);
  const value = expand(state, node, path);
  state.open.pop();
  return value;
}

/** Text that is one reference takes its type. Backslashes are special only just before a reference. */
function expand(state: Resolution, text: string, path: KeyPath): unknown {
  let done = "";
  let rest = text;
  for (;;) {
    const match = /(?<!\\)(\\*)\$\{/.exec(rest);
    if (!match) return done + rest;
    const slashes = match[1].length;
    const open = match.index + slashes + 1;
    done += rest.slice(0, match.index + (slashes >> 1));
    if (slashes % 2 === 1) {
      done += "${";
      rest = rest.slice(open + 1);
      continue;
    }
    const close = parsing(`${formatKey(path)} is "${text}"`, () => closingBracket(rest, open));
    const value = evaluate(state, rest.slice(open + 1, close).trim(), path);
    if (rest === text && open === 1 && close === text.length - 1) return value;
    done += typeof value === "object" ? JSON.stringify(value) : String(value);
    rest = rest.slice(close + 1);
  }
}

function evaluate(state: Resolution, expression: string, path: KeyPath): unknown {
  if (++state.nesting > MAX_NESTING) {
    throw new ConfigError(`The references at ${state.open[0]} go more than ${MAX_NESTING} deep. Shorten the chain.`);
  }
  const [, resolver, args] = /^([\w.-]+)\s*:(.*)$/s.exec(expression) ?? [];
  const value =
    resolver === undefined
      ? lookUp(state, String(expand(state, expression, path)), path)
      : callResolver(state, resolver, args, path);
  state.nesting--;
  return value;
}

function lookUp(state: Resolution, reference: string, from: KeyPath): unknown {
  const dots = reference.search(/[^.]|$/);
  const keys = parseKey(reference.slice(dots));
  const problem = `${formatKey(from)} refers to \${${reference}}`;
  if (!keys || dots > from.length) {
    throw new ConfigError(`${problem}, which is not a key. Write \${section.key}, or \\\${ for the plain characters.`);
  }
  const target = dots === 0 ? keys : [...from.slice(0, -dots), ...keys];
  let node: unknown = state.root;
  let isResolved = false;
  for (const [depth, key] of target.entries()) {
    // The way to a key may itself lead through a reference.
    if (typeof node === "string" && !isResolved) {
      node = resolve(state, node, target.slice(0, depth));
      isResolved = true;
    }
    const next = child(node, key);
    if (next === undefined) {
      const near = isMap(node) ? nearest(key, Object.keys(node)) : undefined;
      const hint = near === undefined ? "" : ` The nearest key is ${formatKey([...target.slice(0, depth), near])}.`;
      throw new ConfigError(`${problem}, which the config does not set. Set it, or mend the reference.${hint}`);
    }
    node = next;
  }
  return isResolved ? node : resolve(state, node, target);
}

function callResolver(state: Resolution, resolver: string, argumentText: string, path: KeyPath): unknown {
  const key = formatKey(path);
  const args = parsing(key, () => splitItems(argumentText));
  const textOf = (argument: string): string => String(expand(state, unquote(argument), path));
  if (resolver === "oc.decode" && args.length === 1) {
    const text = textOf(args[0]);
    return parsing(key, () => parseValue(text));
  }
  if (resolver === "oc.env" && (args.length === 1 || args.length === 2)) {
    const name = textOf(args[0]);
    if (Object.hasOwn(process.env, name)) return process.env[name];
    if (args.length === 2) return args[1] === "null" ? null : textOf(args[1]);
    throw new ConfigError(
      `${key} needs the environment variable ${name}. Set it, or give a default: \${oc.env:${name},default}.`,
    );
  }
  throw new ConfigError(
    `${key} uses \${${resolver}:${argumentText}}, which mtcli cannot resolve. ` +
      `Use \${oc.env:NAME}, \${oc.env:NAME,default} or \${oc.decode:text}.`,
  );
}
