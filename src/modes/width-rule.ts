/** A width must be a multiple of `required`, and loses nothing more if it is one of `preferred`. */
export interface WidthRule {
  readonly required: number;
  readonly preferred: number;
}

function leastCommonMultiple(a: number, b: number): number {
  let multiple = a;
  while (multiple % b !== 0) multiple += a;
  return multiple;
}

/** The rule for a width that has to satisfy all of these. */
export function combineRules(rules: readonly WidthRule[]): WidthRule {
  return {
    required: rules.map(({ required }) => required).reduce(leastCommonMultiple, 1),
    preferred: rules.map(({ preferred }) => preferred).reduce(leastCommonMultiple, 1),
  };
}
