/** Greedy continuations by mtcli and by transformers.js. */
import { env, pipeline } from "@huggingface/transformers";
import { load } from "../../src/index.js";

env.allowRemoteModels = false;

export type Prompt = string | { role: string; content: string }[];

/** The new text for each prompt. */
export async function mtcliTexts(folder: string, prompts: Prompt[], maxNewTokens: number): Promise<string[]> {
  const model = await load(folder);
  const texts: string[] = [];
  for (const prompt of prompts) {
    let text = "";
    for await (const token of model.generate(prompt, { maxNewTokens })) text += token.text;
    texts.push(text);
  }
  await model.close();
  return texts;
}

/** The new text for each prompt of each batch, from a pipeline that is given the folder and nothing else. */
export async function transformersJsTexts(folder: string, batches: Prompt[][], maxNewTokens: number) {
  const generate = await pipeline("text-generation", folder);
  const texts: string[][] = [];
  for (const batch of batches) {
    const outputs = await generate(batch as string[], { max_new_tokens: maxNewTokens, return_full_text: false });
    texts.push(
      outputs
        .flat()
        .map(({ generated_text: text }: { generated_text: Prompt }) =>
          typeof text === "string" ? text : text[text.length - 1].content,
        ),
    );
  }
  await generate.dispose();
  return texts;
}
