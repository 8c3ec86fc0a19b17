/** From a config with a sweep section to the checked config of each of its runs. */
import { join } from "node:path";
import { composeConfig } from "../config/compose.js";
import { escapeText } from "../config/interpolate.js";
import { type Override, parseOverride } from "../config/overrides.js";
import { parseRunConfig, type RunConfig, sweepSchema } from "../config/schema.js";
import { isMap } from "../config/tree.js";
import { validate } from "../config/validate.js";
import { ConfigError, InputError } from "../core/errors.js";
import { hashOf } from "../core/hash.js";
import type { JsonObject } from "../core/json.js";
import { formatSetting } from "../report/figures.js";

const RATE_KEY = "puzzletron.constraints.target_memory";
const MAX_POINTS = 1000;
const MAX_NAME_LENGTH = 60;

export interface Point {
  /** The name of its folder. It follows from its values alone, so it stays when the sweep grows. */
  folder: string;
  /** For messages: "quantize.scheme=w4a16". */
  label: string;
  settings: JsonObject;
  rate: number | null;
  /** What `config` was made from: plain data, with the sweep's own `output`. */
  values: JsonObject;
  config: RunConfig;
}

export interface Sweep {
  output: string;
  points: Point[];
}

interface Source {
  file?: string;
  values: JsonObject;
  overrides?: readonly string[];
  /** Top-level keys that are not for the runs. */
  omitted?: readonly string[];
}

type Axis = [key: string, values: unknown[]];

/** `sweep.grid.a.b=[…]` on the command line arrives as nested maps, and means the same as the key "a.b". */
function axesOf(grid: JsonObject, prefix = ""): Axis[] {
  return Object.entries(grid).flatMap(([name, values]): Axis[] => {
    const key = prefix + name;
    if (isMap(values)) return axesOf(values, `${key}.`);
    if (!Array.isArray(values) || values.length === 0)
      throw new ConfigError(`sweep.grid has no list of values for ${key}. Give one, as in "${key}: [a, b]".`);
    return [[key, [...new Map(values.map((value) => [hashOf(value), value])).values()]]];
  });
}

/** The grid's values have been interpolated once already. */
function literal(value: unknown): unknown {
  if (typeof value === "string") return escapeText(value);
  if (Array.isArray(value)) return value.map(literal);
  return isMap(value) ? Object.fromEntries(Object.entries(value).map(([key, item]) => [key, literal(item)])) : value;
}

/** As if typed last on the command line, so that it can choose a group's option, and references follow it. */
function overrideOf(key: string, value: unknown): Override {
  const raw = formatSetting(value);
  const override = parseOverride(`${key}=null`);
  if (override.action !== "set" || ["output", "sweep"].includes(override.path[0]))
    throw new ConfigError(`sweep.grid cannot vary ${key}. Remove that key from it.`);
  return { ...override, text: `${key}=${raw}`, raw, value: literal(value) };
}

function folderOf(values: JsonObject): string {
  const words = Object.values(values).map((value) => formatSetting(value).match(/[a-z\d]+(?:\.\d+)?/gi) ?? []);
  // The hash tells apart values that differ only in case or punctuation.
  return `${words.flat().join("-").slice(0, MAX_NAME_LENGTH) || "point"}-${hashOf(values).slice(0, 6)}`;
}

/** Says which point a fault in the input belongs to. */
export function blame(label: string, error: unknown): never {
  if (error instanceof InputError) error.message = `At the point ${label}: ${error.message}`;
  throw error;
}

async function pointOf(source: Source, settings: JsonObject, rate: number | null): Promise<Point> {
  // Rounded, since 100 × 0.55 is not 55 in binary.
  const all = rate === null ? settings : { ...settings, [RATE_KEY]: `${Number((100 * rate).toFixed(8))}%` };
  const own = Object.entries(all).map(([key, value]) => overrideOf(key, value));
  const label = own.map(({ text }) => text).join(" ");
  try {
    const values = await composeConfig({ ...source, overrides: [...(source.overrides ?? []), ...own] });
    for (const key of ["sweep", ...(source.omitted ?? [])]) delete values[key];
    return { folder: folderOf(all), label, settings, rate, values, config: parseRunConfig(values) };
  } catch (error) {
    blame(label, error);
  }
}

function requireOneOutput(points: readonly Point[]): string {
  const [output, other] = new Set(points.map(({ config }) => config.output));
  if (other === undefined) return output;
  throw new ConfigError(
    `output is ${output} at one point and ${other} at another. Give one folder: each point gets its own inside it.`,
  );
}

/** The grid's last key varies faster than its first, and the rates fastest. */
export async function expandSweep(source: Source): Promise<Sweep> {
  const section = validate(sweepSchema, (await composeConfig(source)).sweep ?? {}, "sweep");
  const axes = new Map(axesOf(section.grid ?? {}));
  const given = section.memory_compression_rates;
  if (axes.size === 0 && !given) {
    throw new ConfigError(
      "There is nothing to sweep. Give sweep.grid, as in 'sweep.grid.quantize.scheme=[w4a16,w8a16]', " +
        "or sweep.memory_compression_rates.",
    );
  }
  if (given && axes.has(RATE_KEY))
    throw new ConfigError(`sweep.memory_compression_rates sets ${RATE_KEY}, and so does sweep.grid. Keep one of them.`);
  const rates = given ? [...new Set(given)] : [null];
  const count = [...axes.values()].reduce((product, { length }) => product * length, rates.length);
  if (count > MAX_POINTS)
    throw new ConfigError(`The sweep has ${count} points, and may have ${MAX_POINTS}. List fewer values.`);

  let grid: JsonObject[] = [{}];
  for (const [key, values] of axes) grid = grid.flatMap((rest) => values.map((value) => ({ ...rest, [key]: value })));
  const points: Point[] = [];
  for (const settings of grid) for (const rate of rates) points.push(await pointOf(source, settings, rate));

  for (const key of [...axes.keys(), ...(given ? [RATE_KEY] : [])]) {
    const [mode] = key.split(/[.[]/);
    if (points.every(({ config }) => config.unusedSections.includes(mode)))
      throw new ConfigError(`The sweep varies ${key}, but modes does not list ${mode}. Add it to modes.`);
  }
  return sweepOf(points);
}

/** Gives each point its own folder inside the output. */
export function sweepOf(points: readonly Point[]): Sweep {
  const output = requireOneOutput(points);
  return {
    output,
    points: points.map((point) => ({ ...point, config: { ...point.config, output: join(output, point.folder) } })),
  };
}
