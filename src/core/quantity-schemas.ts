/** Config values that have a unit. A plain z.number() or z.enum() needs no helper: see config/spellings.ts. */
import { z } from "zod";
import { parseNumber, parseSeconds, parseSize } from "./quantities.js";

function spelled<Schema extends z.ZodType>(parse: (text: string) => number | undefined, schema: Schema) {
  return z.preprocess((value) => (typeof value === "string" ? (parse(value) ?? value) : value), schema);
}

const isPercentage = (value: unknown): boolean => typeof value === "string" && /^\d+(\.\d+)?\s*%$/.test(value);

/** A number that `fits`, or a percentage, which stays text until its whole is known. */
export function amountOrShare(fits: (amount: number) => boolean, help: string, parse = parseNumber) {
  return spelled(
    parse,
    z.custom<number | string>((value) => (typeof value === "number" ? fits(value) : isPercentage(value)), help),
  );
}

function boundOf(amount: string, parse: (text: string) => number | undefined) {
  return amountOrShare((value) => value > 0, `give ${amount}, or a share of the original, such as "75%"`, parse);
}

export const countBound = boundOf("a number above 0", parseNumber);
export const mebibyteBound = boundOf('MiB above 0, a size such as "2 GiB"', (text) => parseSize(text, 2 ** 20));
export const secondsBound = boundOf('seconds above 0, a time such as "50 ms"', parseSeconds);

export const byteSize = spelled(parseSize, z.number('give a number of bytes, or a size such as "4GB"').min(0));
