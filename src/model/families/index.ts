import type { ConfigReader } from "./config-reader.js";
import type { Family } from "./family.js";
import { llama } from "./llama.js";
import { namesOwnLoader } from "./loader-keys.js";
import { mistral } from "./mistral.js";
import { qwen2 } from "./qwen2.js";
import { qwen3 } from "./qwen3.js";

const FAMILIES: readonly Family[] = [llama, mistral, qwen2, qwen3];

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
    if (code.has(key)) {
      code.refuse(key, `It never runs a model's own code. If that is a plain ${family.className}, remove auto_map.`);
    }
  }
  return family;
}
