import { readFile, stat } from "node:fs/promises";
import { Document, isScalar, LineCounter, type Node, parseDocument, Scalar, visit } from "yaml";
import { ConfigError, messageOf, systemCode } from "../core/errors.js";
import type { JsonObject } from "../core/json.js";
import { decodeText } from "../core/text.js";
import { formatBytes } from "../core/units.js";
import { escapeText } from "./interpolate.js";
import { checkedCopy, isMap, MAX_DEPTH } from "./tree.js";

const MAX_BYTES = 1_000_000;
const MAX_ALIASES = 100;

export interface ConfigFile {
  /** The path, or other words that tell a reader of an error where to look. */
  origin: string;
  body: JsonObject;
  /** What a `# @package` comment at the top says. */
  packageHeader?: string;
}

/** Reads YAML, and so JSON too. */
export async function readConfigFile(path: string): Promise<ConfigFile> {
  const text = decodeText(await readBytes(path), path).replace(/\r\n?/g, "\n");
  const body = parseYaml(text, path) ?? {};
  if (!isMap(body)) {
    const found = Array.isArray(body) ? "a list" : "a single value";
    throw new ConfigError(`${path} holds ${found}, but a config is a map. Write it as "key: value" lines.`);
  }
  return { origin: path, body: checkedCopy(body, path), packageHeader: packageHeader(text) };
}

/** Writes a resolved config so that composing the text gives the same values. */
export function toYaml(config: JsonObject): string {
  const document = new Document(config, { aliasDuplicateObjects: false });
  visit(document, {
    Scalar(role, node): void {
      if (typeof node.value !== "string") return;
      // A bare << would be read as a merge key, and block scalars do not keep every run of white space.
      if (node.value === "<<" || node.value.includes("\n")) node.type = Scalar.QUOTE_DOUBLE;
      if (role !== "key") node.value = escapeText(node.value);
    },
  });
  return document.toString({ lineWidth: 0, doubleQuotedAsJSON: true });
}

async function readBytes(path: string): Promise<Uint8Array> {
  let size: number;
  try {
    size = (await stat(path)).size;
    if (size <= MAX_BYTES) return await readFile(path);
  } catch (error) {
    const code = systemCode(error);
    if (code === "ENOENT") throw new ConfigError(`The config file ${path} does not exist. Check the path.`);
    if (code === "EISDIR") throw new ConfigError(`${path} is a folder. Give the path of a YAML or JSON config file.`);
    throw new ConfigError(`Cannot read ${path} (${messageOf(error)}). Check the path and its permissions.`);
  }
  throw new ConfigError(
    `${path} has ${formatBytes(size)}, and a config may have ${formatBytes(MAX_BYTES)}. Check that it is the right file.`,
  );
}

function parseYaml(text: string, path: string): unknown {
  const lineCounter = new LineCounter();
  const fail = (offset: number, problem: string): never => {
    throw new ConfigError(`${path}, line ${lineCounter.linePos(offset).line}: ${problem}`);
  };
  const start = (node: Node): number => node.range?.[0] ?? 0;
  // The library's own check of keys takes quadratic time and does not name the key.
  const document = parseDocument(text, { lineCounter, merge: true, prettyErrors: false, uniqueKeys: false });
  const pasted = /^```|^ *(?:[\w.]+:?)?\u00a0/m.exec(text);
  if (pasted) {
    const found = pasted[0] === "```" ? "a code fence" : "a no-break space";
    fail(pasted.index, `there is ${found}, as in text copied from a web page. Remove it.`);
  }
  const [problem] = [...document.errors, ...document.warnings];
  if (problem?.code === "MULTIPLE_DOCS") fail(problem.pos[0], "a second document starts. Keep one config in a file.");
  if (problem?.code === "TAB_AS_INDENT") fail(problem.pos[0], "YAML cannot be indented with tabs. Use spaces.");
  if (problem?.code === "BAD_DQ_ESCAPE")
    fail(problem.pos[0], `${problem.message}. Put text with backslashes, such as a Windows path, in single quotes.`);
  if (problem?.code === "RESOURCE_EXHAUSTION")
    fail(problem.pos[0], `values nest more than ${MAX_DEPTH} deep. Flatten them.`);
  if (problem)
    fail(problem.pos[0], `${problem.message}. Mend the syntax there; quote text that has special characters.`);
  try {
    const anchors = new Set<string | undefined>();
    visit(document, {
      Alias(_, alias): void {
        if (anchors.has(alias.source)) return;
        fail(
          start(alias),
          `*${alias.source} is an alias with no anchor. If it is a glob, quote it: "*${alias.source}".`,
        );
      },
      Scalar: (_, scalar): void => void anchors.add(scalar.anchor),
      Seq: (_, list): void => void anchors.add(list.anchor),
      Map(_, map): void {
        anchors.add(map.anchor);
        const seen = new Set<string>();
        for (const { key } of map.items) {
          if (!isScalar(key)) {
            fail(start(key as Node), "a key has to be plain text. Quote it if it starts with *, [ or {.");
          } else if (typeof key.value !== "symbol") {
            if (seen.has(String(key.value))) fail(start(key), `the key ${key.value} is given twice. Remove one.`);
            seen.add(String(key.value));
          }
        }
      },
    });
    return document.toJS({ maxAliasCount: MAX_ALIASES });
  } catch (error) {
    if (error instanceof ConfigError) throw error;
    throw new ConfigError(`Cannot expand ${path} (${messageOf(error)}). Use fewer aliases and less nesting.`);
  }
}

function packageHeader(text: string): string | undefined {
  for (const line of text.split("\n").map((raw) => raw.trim())) {
    if (line !== "" && !line.startsWith("#")) break;
    const match = /^#+\s*@package\b(.*)$/.exec(line);
    if (match) return match[1].trim();
  }
  return undefined;
}
