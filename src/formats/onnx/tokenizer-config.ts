/** transformers.js takes from tokenizer_config.json two things that transformers also finds in other files. */
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { formatJson, isObject, readJsonObject } from "../../core/json.js";
import { readTemplateFiles } from "../hf/tokenizer-files.js";

/** One template, or a list of named ones. Undefined when the folder has no .jinja file. */
function templateFiles(folder: string): unknown {
  const templates = [...readTemplateFiles(folder)].map(([name, template]) => ({ name, template }));
  if (templates.length === 0) return undefined;
  return templates.length === 1 && templates[0].name === "default" ? templates[0].template : templates;
}

function addsStartToken(processor: unknown): boolean {
  if (!isObject(processor)) return false;
  if (Array.isArray(processor.processors)) return processor.processors.some(addsStartToken);
  const first: unknown = Array.isArray(processor.single) && processor.single[0];
  return isObject(first) && "SpecialToken" in first;
}

export async function adaptTokenizerConfig(folder: string): Promise<void> {
  const path = join(folder, "tokenizer_config.json");
  const config = (await readJsonObject(path)) ?? {};
  const legacy = (await readJsonObject(join(folder, "chat_template.json")))?.chat_template;
  config.chat_template = templateFiles(folder) ?? config.chat_template ?? legacy;
  // Without this key its pipeline skips the post-processor, and the model never sees its start token.
  if (addsStartToken((await readJsonObject(join(folder, "tokenizer.json")))?.post_processor)) {
    config.add_bos_token = true;
  }
  await writeFile(path, formatJson(config));
}
