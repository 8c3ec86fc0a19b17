import { schemeCase } from "../scheme.mjs";

export default schemeCase({ scheme: "fp8", algorithms: ["gptq", "smoothquant"], preset: "FP8", recipes: ["gptq"] });
