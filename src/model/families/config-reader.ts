import { InputError, UnsupportedError } from "../../core/errors.js";
import { isObject, type JsonObject } from "../../core/json.js";

/** Typed access to one object of a config.json. A null counts as absent, and errors name the file and the key. */
export class ConfigReader {
  constructor(
    readonly values: JsonObject,
    private readonly file: string,
    private readonly path = "",
  ) {}

  has(key: string): boolean {
    return this.values[key] !== undefined && this.values[key] !== null;
  }

  size(key: string, otherwise?: number): number {
    return this.read(key, otherwise, "a whole number above 0", (value) => Number.isInteger(value) && Number(value) > 0);
  }

  number(key: string, otherwise?: number): number {
    return this.read(key, otherwise, "a number, 0 or more", (value) => typeof value === "number" && value >= 0);
  }

  flag(key: string, otherwise = false): boolean {
    return this.read(key, otherwise, "true or false", (value) => typeof value === "boolean");
  }

  text(key: string, otherwise?: string): string {
    return this.read(key, otherwise, "a string", (value) => typeof value === "string");
  }

  list(key: string, length?: number): unknown[] {
    const expected = length === undefined ? "a list" : `a list with one entry for each of the ${length} layers`;
    return this.read<unknown[]>(
      key,
      undefined,
      expected,
      (value) => Array.isArray(value) && value.length === (length ?? value.length),
    );
  }

  /** The object under `key`; an empty one when it is absent. */
  section(key: string): ConfigReader {
    return new ConfigReader(this.read(key, {}, "an object", isObject), this.file, `${this.path}${key}.`);
  }

  sections(key: string, length: number): ConfigReader[] {
    const entries = new ConfigReader({ ...this.list(key, length) }, this.file, `${this.path}${key}.`);
    return Array.from({ length }, (_, index) => entries.section(String(index)));
  }

  /** Refuses each of these keys that is present with another value than the one that changes nothing. */
  requireNeutral(neutral: JsonObject): void {
    for (const [key, value] of Object.entries(neutral)) {
      if (this.has(key) && this.values[key] !== value) this.refuse(key);
    }
  }

  refuse(key: string, remedy = "Use a model without this feature."): never {
    throw new UnsupportedError(`${this.describe(key)}, which mtcli does not support. ${remedy}`);
  }

  invalid(key: string, expected: string): never {
    throw new InputError(`${this.describe(key)}, but it must be ${expected}. Mend the file, or download it again.`);
  }

  private describe(key: string): string {
    if (!this.has(key)) return `${this.file} has no ${this.path}${key}`;
    const value = JSON.stringify(this.values[key]);
    return `${this.file} has ${this.path}${key} = ${value.length > 80 ? `${value.slice(0, 80)}…` : value}`;
  }

  private read<T>(key: string, otherwise: T | undefined, expected: string, valid: (value: unknown) => boolean): T {
    const value = this.values[key] ?? otherwise;
    return valid(value) ? (value as T) : this.invalid(key, expected);
  }
}
