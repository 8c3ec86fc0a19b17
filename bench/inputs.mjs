/** The tools and data that the interop tests use too. docs/development.md describes both folders. */
import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";

export const root = fileURLToPath(new URL("..", import.meta.url));
const tools = resolve(process.env.MTCLI_TOOLS || join(root, ".cache/interop"));
const data = resolve(process.env.MTCLI_DATA || join(root, ".cache/data"));

export const interpreter = join(tools, "venv/bin/python");
export const smolLM2 = join(tools, "models/SmolLM2-135M-Instruct");
export const stories260K = join(data, "stories260K");
export const dataFile = (...path) => join(data, ...path);
export const textFile = (name) => dataFile("text", name);

export const missingInputs = [interpreter, smolLM2, stories260K].filter((path) => !existsSync(path));
