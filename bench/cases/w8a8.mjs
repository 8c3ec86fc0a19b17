import { schemeCase } from "../scheme.mjs";

export default schemeCase({
  scheme: "w8a8",
  algorithm: "smoothquant",
  preset: "W8A8",
  recipes: ["smoothquant+gptq"],
});
