import { expect, test } from "vitest";
import { sweepCsv } from "../../../src/report/csv.js";
import { emptyRow, rankRows } from "../../../src/report/sweep-rows.js";

const row = (value: unknown) => emptyRow({ folder: "f", settings: { key: value }, rate: null });

test.each([
  ["=1+1", "'=1+1"],
  [" @SUM(A1)", "' @SUM(A1)"],
  ["-x", "'-x"],
  [-1.5, "-1.5"],
  ['a,"b"\nc', '"a,""b""\nc"'],
  [["a", 1], '"[""a"",1]"'],
  [null, "null"],
])("the value %j is the cell %j", (value, cell) => {
  expect(sweepCsv([row(value)]).replace(/.*\n/, "")).toBe(`${",".repeat(11)}${cell},pending,false,f,\n`);
});

test("the Pareto front has the points that none beats, ties included", () => {
  const places = [
    [1, 5],
    [1, 6],
    [2, 5],
    [3, 1],
    [3, 1],
    [0, null],
    [null, null],
  ];
  const rows = places.map(([weight_bytes, kl]) => ({ ...row(0), weight_bytes, kl }));
  expect(rankRows(rows, "weight_bytes").map(({ pareto }) => Number(pareto))).toEqual([1, 0, 0, 1, 1, 0, 0]);
});
