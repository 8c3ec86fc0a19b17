import { schemeCase } from "../scheme.mjs";

export default schemeCase({ scheme: "nvfp4", algorithms: ["gptq"], preset: "NVFP4", recipes: ["gptq"] });
