import { schemeCase } from "../scheme.mjs";

export default schemeCase({
  scheme: "w4a16",
  algorithm: "awq",
  groupSize: 64,
  preset: "W4A16",
  recipes: ["awq+rtn"],
});
