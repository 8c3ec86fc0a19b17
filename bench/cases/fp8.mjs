import { schemeCase } from "../scheme.mjs";

export default schemeCase({ scheme: "fp8", algorithm: "gptq", preset: "FP8", recipes: ["gptq"] });
