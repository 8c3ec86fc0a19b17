import type { z } from "zod";
import { ConfigError } from "../core/errors.js";
import { nearest } from "../core/suggest.js";
import { keysAt, placesOf } from "./schema-keys.js";
import { respell } from "./spellings.js";
import { child, formatKey, type KeyPath } from "./tree.js";

type Issue = z.core.$ZodIssue;

/** Stands in for zod's stock messages, which tells them from those the schema's author wrote. */
const STOCK = "\0";
const MAX_PROBLEMS = 10;
const TYPE_NAMES: Record<string, string> = {
  string: "text",
  number: "a number",
  int: "a whole number",
  boolean: "true or false",
  array: "a list",
  tuple: "a list",
  object: "a map of keys",
  record: "a map of keys",
  never: "left out",
};

interface Subject {
  schema: z.ZodType;
  value: unknown;
  prefix: KeyPath;
}

/** Parses `value`, or throws one ConfigError with all that is wrong. `path` is the dotted key that `value` is under. */
export function validate<T>(schema: z.ZodType<T>, value: unknown, path?: string): T {
  const result = schema.safeParse(respell([schema], value), { error: () => STOCK, reportInput: true });
  if (result.success) return result.data;
  const subject = { schema, value, prefix: path ? path.split(".") : [] };
  // A misspelt key comes first, since it is often why another is missing.
  const isUnknown = (issue: Issue): number => Number(issue.code === "unrecognized_keys");
  const issues = result.error.issues.flatMap(narrow).sort((a, b) => isUnknown(b) - isUnknown(a));
  const problems = [...new Set(issues.flatMap((issue) => explain(subject, issue)))];
  if (problems.length === 1) throw new ConfigError(problems[0]);
  const lines = problems.slice(0, MAX_PROBLEMS).map((problem) => `  - ${problem}`);
  if (problems.length > MAX_PROBLEMS) lines.push(`  and ${problems.length - MAX_PROBLEMS} more`);
  throw new ConfigError([`The config has ${problems.length} problems:`, ...lines].join("\n"));
}

/** A map or list that fails a union is judged by the alternative that it comes closest to. */
function narrow(issue: Issue): Issue[] {
  if (issue.code !== "invalid_union" || issue.message !== STOCK) return [issue];
  const looksInside = (inner: Issue): boolean => inner.path.length > 0 || inner.code === "unrecognized_keys";
  const branches = issue.errors.map((branch) => branch.flatMap(narrow));
  const closest =
    branches.filter((branch) => branch.some(looksInside)).sort((a, b) => a.length - b.length)[0] ??
    branches.find((branch) => branch.some((inner) => inner.message !== STOCK));
  return closest?.map((inner) => ({ ...inner, path: [...issue.path, ...inner.path] })) ?? [issue];
}

function explain(subject: Subject, issue: Issue): string[] {
  const path = issue.path.map(String);
  const key = formatKey([...subject.prefix, ...path]);
  const name = key || "The config";
  const written = path.reduce(child, subject.value);
  // A schema may reshape a value first, as when export=hf becomes a list, and the path then leads nowhere.
  const given = written === undefined ? issue.input : written;
  if (issue.message !== STOCK) {
    if (key === "") return [issue.message];
    const isScalar = given !== undefined && (given === null || typeof given !== "object");
    return [`${key}${isScalar ? ` is ${show(given)}` : ""}: ${issue.message}`];
  }
  if (issue.code === "unrecognized_keys") return issue.keys.map((unknown) => unknownKey(subject, path, unknown));
  if (issue.code === "invalid_key") {
    const own = issue.issues.find((inner) => inner.message !== STOCK)?.message;
    return [`${name} is not an allowed key. ${own ?? `It should be ${issue.issues.map(allowed).join(" and ")}.`}`];
  }
  if (given === undefined && key !== "") return [`${key} is missing. Give it with ${key}=... (${allowed(issue)}).`];
  return [
    `${name} is ${show(given)}, but should be ${allowed(issue)}.${hint(issue, key, given) || keysHint(subject, issue)}`,
  ];
}

function unknownKey({ schema, prefix }: Subject, path: KeyPath, key: string): string {
  const full = (keys: KeyPath): string => formatKey([...prefix, ...keys]);
  const problem = `Unknown key ${full([...path, key])}.`;
  const elsewhere = new Set(placesOf(schema, key).map(full));
  elsewhere.delete(full([...path, key]));
  if (elsewhere.size > 0) return `${problem} Did you mean ${[...elsewhere].join(" or ")}?`;
  const known = keysAt(schema, path).filter((other) => other !== key);
  const near = nearest(key, known);
  if (near === undefined) return `${problem} Remove it.`;
  return `${problem} Did you mean ${full([...path, near])}? The keys there are ${known.join(", ")}.`;
}

/** Completes "should be ...". */
function allowed(issue: Issue): string {
  switch (issue.code) {
    case "invalid_type":
      return TYPE_NAMES[issue.expected] ?? issue.expected;
    case "invalid_value":
      return oneOf(issue.values);
    case "invalid_union":
      if (issue.errors.length === 0) return literals(issue).length > 0 ? oneOf(literals(issue)) : "one known form";
      return [...new Set(issue.errors.map((branch) => allowed(branch[0])))].join(" or ");
    case "too_small":
      return bound(issue.exact ? "exactly" : issue.inclusive ? "at least" : "more than", issue.minimum, issue.origin);
    case "too_big":
      return bound(issue.exact ? "exactly" : issue.inclusive ? "at most" : "less than", issue.maximum, issue.origin);
    case "not_multiple_of":
      return `a multiple of ${issue.divisor}`;
    case "invalid_format":
      return issue.format === "regex" ? `text that matches ${issue.pattern}` : `text in the ${issue.format} format`;
    default:
      return "another value";
  }
}

function bound(relation: string, limit: number | bigint, origin: string): string {
  const plural = limit === 1 ? "" : "s";
  if (origin === "array") return `a list of ${relation} ${limit} item${plural}`;
  return origin === "string" ? `text of ${relation} ${limit} character${plural}` : `${relation} ${limit}`;
}

function hint(issue: Issue, key: string, given: unknown): string {
  const words = literals(issue).filter((value) => typeof value === "string");
  if (typeof given === "string" && words.length > 1) return ` Did you mean ${nearest(given, words)}?`;
  if (issue.code !== "invalid_type" || typeof given === "object") return "";
  if (issue.expected === "array") return ` Write '${key}=[${given}]'.`;
  return issue.expected === "string" ? ` Put it in quotes: "${key}='${given}'".` : "";
}

function keysHint({ schema }: Subject, issue: Issue): string {
  const wantsMap = issue.code === "invalid_type" && issue.expected === "object";
  const keys = wantsMap ? keysAt(schema, issue.path.map(String)) : [];
  return keys.length > 0 ? ` The keys there are ${keys.join(", ")}.` : "";
}

function literals(issue: Issue): readonly unknown[] {
  if (issue.code === "invalid_value") return issue.values;
  if (issue.code !== "invalid_union") return [];
  return "options" in issue && issue.options ? issue.options : issue.errors.flat().flatMap(literals);
}

function oneOf(values: readonly unknown[]): string {
  return values.length === 1 ? show(values[0]) : `one of ${values.map(String).join(", ")}`;
}

function show(value: unknown): string {
  const text = typeof value === "string" || typeof value === "object" ? JSON.stringify(value) : String(value);
  return text.length > 80 ? `${text.slice(0, 77)}...` : text;
}
