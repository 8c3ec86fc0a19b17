/** One choice from each group, with the least total score under limits. All use of glpk.js (GPL-3.0) is in this file. */
import type { GLPK, LP } from "glpk.js/node";

export interface Choice<Cost extends string> {
  /** Lower is better. A choice whose score is not finite is never taken. */
  readonly score: number;
  readonly costs: Readonly<Record<Cost, number>>;
}

export interface Problem<Cost extends string> {
  readonly groups: readonly (readonly Choice<Cost>[])[];
  /** Upper bounds on the sums of the costs. */
  readonly limits: Partial<Record<Cost, number>>;
}

/** The index of the choice in each group. */
export type Solution = number[];

const TIME_LIMIT_SECONDS = 60;

/** Up to this many choices the optimum is proved. Past it, the search stops within GAP of the optimum. */
const PROVED_CHOICES = 400;
const GAP = 1e-3;

let loading: Promise<GLPK> | undefined;

const variable = (group: number, choice: number): string => `x${group}_${choice}`;

/** The choices of a group that no other beats in score and in every limited cost. Of equal ones, the first stays. */
function undominated<Cost extends string>(group: readonly Choice<Cost>[], names: readonly Cost[]): number[] {
  const covers = (a: Choice<Cost>, b: Choice<Cost>): boolean =>
    a.score <= b.score && names.every((name) => a.costs[name] <= b.costs[name]);
  const usable = [...group.keys()].filter((i) => Number.isFinite(group[i].score));
  return usable.filter(
    (i) => !usable.some((j) => j !== i && covers(group[j], group[i]) && (j < i || !covers(group[i], group[j]))),
  );
}

/**
 * The best solution that differs from each of `others` in at least `diversity` groups. Undefined if there is none.
 * The same problem always gives the same solution, unless the time limit is reached.
 */
export async function solve<Cost extends string>(
  { groups, limits }: Problem<Cost>,
  others: readonly Solution[] = [],
  diversity = 1,
): Promise<Solution | undefined> {
  const names = Object.keys(limits) as Cost[];
  const open = groups.map((group) => undominated(group, names));
  if (open.some(({ length }) => length === 0)) return undefined;
  loading ??= import("glpk.js/node").then((module) => module.default());
  const glpk = await loading;

  // The solver's tolerances are absolute, so each sum counts from its least value, in units that make its terms near 1.
  const linear = (
    value: (choice: Choice<Cost>) => number,
  ): { vars: LP["objective"]["vars"]; least: number; unit: number } => {
    const floors = open.map((own, group) => Math.min(...own.map((i) => value(groups[group][i]))));
    const terms = open.flatMap((own, group) =>
      own.map((i) => ({ name: variable(group, i), coef: value(groups[group][i]) - floors[group] })),
    );
    const sizes = terms
      .map(({ coef }) => coef)
      .filter((coef) => coef > 0)
      .sort((a, b) => a - b);
    const unit = sizes[sizes.length >> 1] ?? 1;
    return {
      vars: terms.map(({ name, coef }) => ({ name, coef: coef / unit })),
      least: floors.reduce((sum, floor) => sum + floor, 0),
      unit,
    };
  };
  const rows: LP["subjectTo"] = [];
  const bound = (vars: LP["objective"]["vars"], type: number, limit: number): void => {
    rows.push({ name: `r${rows.length}`, vars, bnds: { type, lb: limit, ub: limit } });
  };
  const differ = (solution: Solution, inGroups: number): void => {
    const shared = solution.flatMap((i, group) =>
      open[group].includes(i) ? [{ name: variable(group, i), coef: 1 }] : [],
    );
    bound(shared, glpk.GLP_UP, groups.length - inGroups);
  };
  for (const [group, own] of open.entries())
    bound(
      own.map((i) => ({ name: variable(group, i), coef: 1 })),
      glpk.GLP_FX,
      1,
    );
  for (const name of names) {
    const { vars, least, unit } = linear(({ costs }) => costs[name]);
    bound(vars, glpk.GLP_UP, (Number(limits[name]) - least) / unit);
  }
  for (const other of others) differ(other, diversity);

  const { vars } = linear(({ score }) => score);
  const problem = {
    name: "choices",
    objective: { direction: glpk.GLP_MIN, name: "score", vars },
    subjectTo: rows,
    binaries: vars.map(({ name }) => name),
  };
  const options = {
    msglev: glpk.GLP_MSG_OFF,
    tmlim: TIME_LIMIT_SECONDS,
    mipgap: vars.length > PROVED_CHOICES ? GAP : 0,
  };
  for (let margin = 1e-6; ; margin *= 2) {
    const { result } = glpk.solve(problem, options);
    if (result.status !== glpk.GLP_OPT && result.status !== glpk.GLP_FEAS) return undefined;
    const solution = open.map((own, group) => own.find((i) => result.vars[variable(group, i)] > 0.5) as number);
    const passed = names.filter(
      (name) => solution.reduce((sum, i, group) => sum + groups[group][i].costs[name], 0) > Number(limits[name]),
    );
    if (passed.length === 0) return solution;
    // Over a limit by less than the solver's tolerance, but over it.
    for (const name of passed) rows[groups.length + names.indexOf(name)].bnds.ub -= margin;
  }
}
