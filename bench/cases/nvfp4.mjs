import { schemeCase } from "../scheme.mjs";

export default schemeCase({ scheme: "nvfp4", algorithm: "gptq", preset: "NVFP4", recipes: ["gptq"] });
