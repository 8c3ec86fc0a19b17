/** Between text and bash. Whatever goes into a script goes through `quote` or `formatWord`. */
import { ConfigError } from "../core/errors.js";

/** One argument: plain text, and variables whose values only the task knows. */
export type Word = readonly (string | { variable: string })[];

export function quote(text: string): string {
  if (text.includes("\0")) throw new ConfigError("A value has a NUL character, which no program can get. Remove it.");
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

export const quoteAll = (words: readonly string[]): string => words.map(quote).join(" ");

export function formatWord(word: Word): string {
  const pieces = word.filter((piece) => piece !== "");
  return pieces.map((piece) => (typeof piece === "string" ? quote(piece) : `"\${${piece.variable}}"`)).join("") || "''";
}

export function bashScript(lines: readonly string[]): string {
  return ["#!/usr/bin/env bash", ...lines, ""].join("\n");
}

const VARIABLE = /^\$(?:([a-z_]\w*)|\{([a-z_]\w*)\})/i;
const OPERATOR = /^(?:\|\|?|&&?|;|[\d&]?>>?(?:&\d)?|<)(?=\s|$)/;

/**
 * Splits text into words by the shell's rules for spaces, quotes and backslashes. `$NAME` and `${NAME}` are variables,
 * and nothing else is special. `key` is for messages.
 */
export function splitWords(text: string, key: string): Word[] {
  const words: Word[number][][] = [];
  let [inWord, open] = [false, ""];
  const add = (piece: Word[number]): void => {
    if (!inWord) words.push([]);
    inWord = true;
    const word = words[words.length - 1];
    if (typeof piece === "string" && typeof word.at(-1) === "string") word.push(`${word.pop()}${piece}`);
    else word.push(piece);
  };
  for (let at = 0; at < text.length; at++) {
    const [character, next, rest] = [text[at], text.charAt(at + 1), text.slice(at)];
    const variable = open === "'" ? null : VARIABLE.exec(rest);
    if (!inWord && OPERATOR.test(rest)) {
      throw new ConfigError(
        `${key} has ${OPERATOR.exec(rest)?.[0]}, but no shell runs it. Quote it, or use command: [bash, -c, "..."].`,
      );
    }
    if (variable) {
      add({ variable: variable[1] ?? variable[2] });
      at += variable[0].length - 1;
    } else if (character === "\\" && next && (!open || (open === '"' && '"\\$`\n'.includes(next)))) {
      if (next !== "\n") add(next);
      at++;
    } else if (open ? character === open : `"'`.includes(character)) {
      open = open ? "" : character;
      add("");
    } else if (!open && " \t\n".includes(character)) inWord = false;
    else add(character);
  }
  if (open)
    throw new ConfigError(`${key} has a ${open} that is never closed. Close it, or give a list of exact words.`);
  return words;
}
