import type { ConfigReader } from "./config-reader.js";
import type { Family } from "./family.js";
import { gemma3 } from "./gemma3.js";
import { gptOss } from "./gpt-oss.js";
import { llama } from "./llama.js";
import { namesOwnLoader } from "./loader-keys.js";
import { mistral } from "./mistral.js";
import { mixtral } from "./mixtral.js";
import { nemotronH } from "./nemotron-h.js";
import { nemotronNas } from "./nemotron-nas.js";
import { phi3 } from "./phi3.js";
import { qwen2 } from "./qwen2.js";
import { qwen3 } from "./qwen3.js";
import { qwen3Moe } from "./qwen3-moe.js";

const FAMILIES: readonly Family[] = [
  llama,
  mistral,
  qwen2,
  qwen3,
  gemma3,
  phi3,
  nemotronNas,
  mixtral,
  qwen3Moe,
  gptOss,
  nemotronH,
];

export function familyOf(config: ConfigReader): Family {
  const modelType = config.text("model_type");
  const family =
    FAMILIES.find((candidate) => candidate.modelType === modelType) ??
    config.refuse(
      "model_type",
      `The families that it reads are ${FAMILIES.map((known) => known.modelType).join(", ")}.`,
    );
  if (namesOwnLoader(config, family)) return family;
  const classes = config.has("architectures") ? config.list("architectures") : [family.className];
  // Early checkpoints spell it "LLaMAForCausalLM".
  if (!classes.some((name) => String(name).toLowerCase() === family.className.toLowerCase())) {
    config.refuse("architectures", `Of this family it reads ${family.className} only.`);
  }
  const code = config.section("auto_map");
  for (const key of ["AutoModelForCausalLM", "AutoModel"]) {
    if (code.has(key) && !(family.shipsCode && code.text(key).endsWith(`.${family.className}`))) {
      code.refuse(key, `It never runs a model's own code. If that is a plain ${family.className}, remove auto_map.`);
    }
  }
  return family;
}
