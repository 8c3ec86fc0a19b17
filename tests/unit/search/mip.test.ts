import { expect, it } from "vitest";
import { type Problem, type Solution, solve } from "../../../src/search/mip.js";
import { Random } from "../../../src/tensor/random.js";

type Small = Problem<"a" | "b">;

function randomProblem(seed: number, groups = 4, choices = 3): Small {
  const random = new Random(seed);
  const choice = () => ({
    score: 10 ** (-6 * random.uniform()),
    costs: { a: 1e6 * random.integer(100), b: random.uniform() },
  });
  return {
    groups: Array.from({ length: groups }, () => Array.from({ length: choices }, choice)),
    limits: { a: groups * 1e6 * (20 + random.integer(50)), b: groups * (0.2 + 0.5 * random.uniform()) },
  };
}

const scoreOf = ({ groups }: Small, solution: Solution) =>
  solution.reduce((sum, i, group) => sum + groups[group][i].score, 0);

function bruteForce(problem: Small): Solution | undefined {
  const { groups, limits } = problem;
  const all = groups.reduce<Solution[]>(
    (starts, group) => starts.flatMap((start) => group.map((_, i) => [...start, i])),
    [[]],
  );
  const fits = (solution: Solution) =>
    (["a", "b"] as const).every(
      (name) => solution.reduce((sum, i, group) => sum + groups[group][i].costs[name], 0) <= Number(limits[name]),
    );
  return all.filter(fits).sort((x, y) => scoreOf(problem, x) - scoreOf(problem, y))[0];
}

it("equals brute force, also where nothing fits", async () => {
  const problems = Array.from({ length: 150 }, (_, seed) =>
    seed % 3 ? randomProblem(seed) : randomProblem(seed, 6, 4),
  );
  const expected = problems.map(bruteForce);
  expect(expected.filter(Boolean).length).toBeGreaterThan(50);
  expect(expected).toContain(undefined);
  for (const [index, problem] of problems.entries())
    expect(await solve(problem), `seed ${index}`).toEqual(expected[index]);
});

const ladder = (scores: number[]) => scores.map((score, i) => ({ score, costs: { a: scores.length - i } }));

it("breaks ties the same way every time", async () => {
  const problem = { groups: Array.from({ length: 4 }, () => ladder([0, 1, 2])), limits: { a: 9 } };
  const first = await solve(problem);
  expect(first?.reduce((sum, i) => sum + i)).toBe(3);
  await solve(randomProblem(1));
  expect(await solve(problem)).toEqual(first);
});

it("takes a limit that is met exactly, and not one that is missed by a hair", async () => {
  const groups = [[1e9, 0].map((a, score) => ({ score, costs: { a } }))];
  expect(await solve({ groups, limits: { a: 1e9 } })).toEqual([0]);
  expect(await solve({ groups, limits: { a: 1e9 - 1 } })).toEqual([1]);
});

it("never takes a choice whose score is not finite", async () => {
  expect(await solve({ groups: [ladder([5, Number.NaN, 7])], limits: { a: 2 } })).toEqual([2]);
  expect(await solve({ groups: [ladder([Number.NaN])], limits: {} })).toBeUndefined();
});

it("gives the best solution that differs enough from the earlier ones", async () => {
  const problem = { groups: [ladder([0, 1]), ladder([0, 2]), ladder([0, 4])], limits: { a: 6 } };
  expect(await solve(problem, [[0, 0, 0]], 2)).toEqual([1, 1, 0]);
  expect(
    await solve(
      problem,
      [
        [0, 0, 0],
        [1, 1, 0],
      ],
      2,
    ),
  ).toEqual([1, 0, 1]);
  expect(
    await solve(
      problem,
      [
        [0, 0, 0],
        [1, 1, 0],
      ],
      3,
    ),
  ).toBeUndefined();
});
