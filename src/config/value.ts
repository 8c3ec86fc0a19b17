import { ConfigError } from "../core/errors.js";
import type { JsonObject } from "../core/json.js";
import { MAX_DEPTH } from "./tree.js";

// A leading zero marks a name, such as 007, and not a number.
const NUMBER = /^[+-]?(?:(?:0|[1-9](?:_?\d)*)(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i;

/**
 * Reads a value as typed on a command line. YAML will not do: it takes `*.down_proj` for an alias, `#1` for a comment
 * and `~` for null, and it reads `{a:1}` as one key. Here, what is not clearly something else stays text.
 */
export function parseValue(text: string, depth = 0): unknown {
  if (depth > MAX_DEPTH) throw new ConfigError(`The value nests more than ${MAX_DEPTH} deep. Flatten it.`);
  // Text may go on after the bracket, as in the glob {q,k}_proj.
  if (/^[[{]/.test(text) && closingBracket(text, 0) === text.trimEnd().length - 1) {
    const items = splitItems(text.trimEnd().slice(1, -1));
    return text[0] === "[" ? items.map((item) => parseValue(item, depth + 1)) : parseMap(items, depth);
  }
  if (/^(?:null|true|false)$/i.test(text)) return JSON.parse(text.toLowerCase());
  if (NUMBER.test(text)) {
    const number = Number(text.replaceAll("_", ""));
    const losesDigits = !/[.e]/i.test(text) && !Number.isSafeInteger(number);
    if (Number.isFinite(number) && !losesDigits) return number;
  }
  return unquote(text);
}

/** Takes off the quotes around a whole text. A backslash is special only before a quote, so Windows paths survive. */
export function unquote(text: string): string {
  if (!/^["']/.test(text) || closingQuote(text, 0) !== text.length - 1) return text;
  const quote = text[0];
  const inner = text.slice(1, -1);
  const plain = quote === "'" ? inner.replace(/\\.|''/gs, (pair) => (pair === "''" ? "'" : pair)) : inner;
  return plain.replace(/\\+/g, (slashes: string, at: number): string => {
    const endsAtQuote = (plain[at + slashes.length] ?? quote) === quote;
    return endsAtQuote ? slashes.slice(0, slashes.length >> 1) : slashes;
  });
}

/** The index of the bracket that closes the one at `open`. */
export function closingBracket(text: string, open: number): number {
  let depth = 0;
  for (let index = open; index < text.length; index++) {
    if (opensQuote(text, index)) index = closingQuote(text, index);
    else if ("[{".includes(text[index])) depth++;
    else if ("]}".includes(text[index]) && --depth === 0) {
      if (text[index] === (text[open] === "[" ? "]" : "}")) return index;
      break;
    }
  }
  throw new ConfigError(`A ${text[open]} is never closed. Close it, and quote the whole argument if it has spaces.`);
}

/** The trimmed items between the commas that lie outside brackets and quotes. */
export function splitItems(text: string): string[] {
  const cuts = [-1, ...separators(text, ","), text.length];
  const items = cuts.slice(1).map((cut, index) => text.slice(cuts[index] + 1, cut).trim());
  if (items.at(-1) === "") items.pop();
  if (items.includes("")) throw new ConfigError("A comma has no item before it. Remove the comma.");
  return items;
}

function parseMap(items: readonly string[], depth: number): JsonObject {
  const entries = new Map<string, unknown>();
  for (const item of items) {
    // Keys have colons too (re:.*gate), and so do values (hf://org/name): a colon before a space or a map is surest.
    const colons = separators(item, ":");
    const colon = colons.find((index) => /[\s{]/.test(item.charAt(index + 1))) ?? colons.at(0);
    if (!colon) throw new ConfigError(`"${item}" is not an entry of a map. Write it as key:value.`);
    const key = unquote(item.slice(0, colon).trim());
    if (entries.has(key)) throw new ConfigError(`The key ${key} is given twice. Remove one.`);
    entries.set(key, parseValue(item.slice(colon + 1).trim(), depth + 1));
  }
  return Object.fromEntries(entries);
}

function separators(text: string, separator: string): number[] {
  const found: number[] = [];
  for (let index = 0; index < text.length; index++) {
    if (opensQuote(text, index)) index = closingQuote(text, index);
    else if ("[{".includes(text[index])) index = closingBracket(text, index);
    else if (text[index] === separator) found.push(index);
  }
  return found;
}

/** A quote counts only at the start of an item, so that the one in `bob's` is a letter. */
function opensQuote(text: string, index: number): boolean {
  if (!`"'`.includes(text[index])) return false;
  const before = text.slice(0, index).trimEnd().at(-1);
  return before === undefined || "[{,:".includes(before);
}

function closingQuote(text: string, open: number): number {
  for (let index = open + 1; index < text.length; index++) {
    if (text[index] === "\\" || (text[open] === "'" && text.startsWith("''", index))) index++;
    else if (text[index] === text[open]) return index;
  }
  throw new ConfigError(`A ${text[open]} is never closed. Close it, and double any backslash just before it.`);
}

/** Runs a parser, and starts any complaint of its with where the text came from. */
export function parsing<T>(origin: string, parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    throw error instanceof ConfigError ? new ConfigError(`${origin}: ${error.message}`) : error;
  }
}
