import type { GgufArchitecture } from "./architecture.js";
import { gemma3 } from "./gemma3.js";
import { gptOss } from "./gpt-oss.js";
import { deci, llama } from "./llama.js";
import { nemotronH, nemotronHMoe } from "./nemotron-h.js";
import { phi3 } from "./phi3.js";
import { qwen2, qwen3, qwen3Moe } from "./qwen.js";

/** A family's own architecture comes before those that can stand in for it. */
export const ARCHITECTURES: readonly GgufArchitecture[] = [
  qwen2,
  qwen3,
  qwen3Moe,
  phi3,
  gemma3,
  gptOss,
  nemotronH,
  nemotronHMoe,
  llama,
  deci,
];
