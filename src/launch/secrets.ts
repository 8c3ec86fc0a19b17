/** Tokens travel in the environment of the process that starts the tasks. Scripts only name the variables. */
import { ConfigError } from "../core/errors.js";
import type { Word } from "./shell.js";

const SECRET_NAME = /(?:^|[_-])(?:token|secret|password|(?:api|access|secret)[_-]?key)$/i;
const HUB_TOKEN = /hf_[a-z\d]{30,}/gi;

/** A shorter value would turn up in other text by chance. */
const LEAST_LENGTH = 8;

export class Secrets {
  /** What the tasks' environment must have. */
  readonly environment: Record<string, string> = {};
  private readonly known = new Set<string>();
  private readonly variables = new Map<string, string>();

  /** @param names variables of this process to pass on, besides HF_TOKEN */
  constructor(names: readonly string[]) {
    for (const name of names) {
      if (process.env[name] === undefined)
        throw new ConfigError(`secrets lists ${name}, which is not set here. Export it, or take it off the list.`);
    }
    for (const name of ["HF_TOKEN", ...names]) {
      const value = process.env[name];
      if (!value) continue;
      this.environment[name] = value;
      this.learn(value);
    }
  }

  private learn(value: string): void {
    if (value.length >= LEAST_LENGTH) this.known.add(value);
  }

  /** Learns the values whose names say that they are secret. */
  notice(named: Iterable<readonly [name: string, value: string]>): void {
    for (const [name, value] of named) if (SECRET_NAME.test(name)) this.learn(value);
  }

  /** The same for `--api-key VALUE` and `token=VALUE`. */
  noticeArguments(words: readonly Word[]): void {
    const texts = words.map((word) => (word.every((piece) => typeof piece === "string") ? word.join("") : ""));
    for (const [index, text] of texts.entries()) {
      const [, name, value] = /^([^=]*)=(.*)$/s.exec(text) ?? [];
      if (name) this.notice([[name, value]]);
      else if (text.startsWith("--")) this.notice([[text, texts[index + 1] ?? ""]]);
    }
  }

  /** The longest secret in the text. */
  find(text: string): string | undefined {
    const found = [...this.known, ...(text.match(HUB_TOKEN) ?? [])].filter((value) => text.includes(value));
    return found.sort((a, b) => b.length - a.length)[0];
  }

  /** The same word, with a variable in the place of each secret. */
  hide(word: Word): Word {
    return word.flatMap((piece): Word => {
      const secret = typeof piece === "string" && this.find(piece);
      if (!secret) return [piece];
      const around = piece.split(secret).map((text) => this.hide([text]));
      return around.flatMap((own, index) => (index === 0 ? own : [this.variableFor(secret), ...own]));
    });
  }

  hideValue(name: string, value: string): Word {
    return value && SECRET_NAME.test(name) ? [this.variableFor(value)] : this.hide([value]);
  }

  private variableFor(value: string): { variable: string } {
    const variable = this.variables.get(value) ?? `MTCLI_SECRET_${this.variables.size}`;
    this.variables.set(value, variable);
    this.environment[variable] = value;
    return { variable };
  }
}
