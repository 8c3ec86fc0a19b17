import { type Monitor, note } from "../../core/monitor.js";
import { readDocuments } from "../../data/documents/read.js";
import { BUILT_IN_PROMPTS } from "./built-in-prompts.js";

const READ_BYTES = 64e6;

/** Counts code points, as Python does, and so splits no surrogate pair. */
function startOf(text: string, length: number): string {
  return [...text.slice(0, 2 * length)].slice(0, length).join("");
}

/** Consecutive pieces, each ending with a word where it can. */
function* piecesOf(text: string, length: number): Iterable<string> {
  for (let rest = text.trimStart(); rest !== ""; ) {
    const start = startOf(rest, length);
    const gap = start.length < rest.length ? start.search(/\s\S*$/) : -1;
    const piece = gap > 0 ? start.slice(0, gap) : start;
    yield piece.trimEnd();
    rest = rest.slice(piece.length).trimStart();
  }
}

async function* filePrompts(path: string, maxChars: number): AsyncIterable<string> {
  const { documents, records } = await readDocuments(path, "--dataset", { bytes: READ_BYTES, seed: 0 });
  for (const document of documents) {
    const text = "text" in document ? document.text : document.messages.map(({ content }) => content).join("\n");
    if (records) yield text;
    else yield* piecesOf(text, maxChars);
  }
}

/** The first `count` records of a file, or pieces of a plain text; without a file, of mtcli's own prompts. */
export async function readPrompts(
  path: string | undefined,
  count: number,
  maxChars: number,
  monitor: Monitor,
): Promise<string[]> {
  const prompts: string[] = [];
  for await (const text of path === undefined ? BUILT_IN_PROMPTS : filePrompts(path, maxChars)) {
    if (text.trim() !== "" && prompts.push(startOf(text, maxChars)) === count) return prompts;
  }
  note(monitor, `${path ?? "The built-in set"} has ${prompts.length} prompts, and all are used.`);
  return prompts;
}
