/** Numbers as people write them. Each function gives undefined for text that is not of its kind. */

const QUANTITY = /^([+-]?(?:\d+(?:_\d+)*(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?)\s*([a-z%]*)$/;

type Units = Readonly<Record<string, number>>;

const PREFIXES: Units = { "": 1, k: 1e3, m: 1e6, g: 1e9, t: 1e12, ki: 2 ** 10, mi: 2 ** 20, gi: 2 ** 30, ti: 2 ** 40 };
const BYTES: Units = Object.fromEntries(
  Object.entries(PREFIXES).flatMap(([prefix, factor]) => [prefix, `${prefix}b`].map((unit) => [unit, factor])),
);

function parse(text: string, units: Units): number | undefined {
  const [, digits, unit] = QUANTITY.exec(text.trim().toLowerCase()) ?? [];
  if (digits === undefined || !Object.hasOwn(units, unit)) return undefined;
  const [number, factor] = [Number(digits.replaceAll("_", "")), units[unit]];
  // Rounded, since 1.1 × 1e6 is not whole in binary.
  const value = factor === 1 ? number : Number((number * factor).toPrecision(15));
  return Number.isFinite(value) ? value : undefined;
}

/** "30e6", "1_000", "30M", "7B" (billions), "2Ki" (2,048) */
export function parseNumber(text: string): number | undefined {
  return parse(text, { ...PREFIXES, b: 1e9 });
}

/** "75 %" is 0.75. */
export function parseShare(text: string): number | undefined {
  return parse(text, { "%": 0.01 });
}

/** "4 GB", "512MiB". A bare number, and the result, count units of `unit` bytes. */
export function parseSize(text: string, unit = 1): number | undefined {
  const bytes = parse(text, { ...BYTES, "": unit });
  return bytes && bytes / unit;
}

/** "50 ms", "2 s", "1 min" */
export function parseSeconds(text: string): number | undefined {
  return parse(text, { "": 1, ms: 1e-3, s: 1, min: 60, h: 3600 });
}
