import { appendFileSync, rmSync, writeFileSync } from "node:fs";
import { z } from "zod";
import { InputError } from "../../core/errors.js";
import { statIfThere } from "../../core/files.js";
import { hashOf } from "../../core/hash.js";
import { firstJsonLine, jsonLines, type PromptRecord } from "./records.js";
import type { Side } from "./side.js";

const KIND = "mtcli fidelity progress";
const VERSION = 1;

/** In nats: above a server's noise between two lone requests, and below what quantizing changes. */
const SAME_MODEL = 0.01;

const headerSchema = z.object({
  kind: z.literal(KIND),
  format_version: z.int(),
  key: z.string(),
  signature: z.array(z.number()),
});

/** The finished prompts of a run, kept beside its output until that is written, so that a broken run can go on. */
export interface Journal {
  readonly path: string;
  /** By `prompt_idx`: a record for each side. */
  readonly done: ReadonlyMap<number, PromptRecord[]>;
  add(records: readonly PromptRecord[]): void;
  remove(): void;
}

/** An earlier journal counts only if the settings are the same, and the models still answer as they did. */
export async function openJournal(output: string, settings: object, sides: readonly Side[]): Promise<Journal> {
  const path = `${output}.progress`;
  const key = hashOf([VERSION, settings, sides.map(({ label, model }) => [label, model])]);
  const signature = sides.flatMap((side) => side.signature);
  const done = new Map<number, PromptRecord[]>();
  if ((await statIfThere(path))?.size) {
    const old = headerSchema.safeParse(await firstJsonLine(path)).data;
    if (!old) throw new InputError(`${path} is there already, and is not mtcli's. Move it, or choose another output.`);
    if (old.key === key && signature.every((value, i) => Math.abs(value - old.signature[i]) <= SAME_MODEL)) {
      for await (const { value } of jsonLines(path)) if (Array.isArray(value)) done.set(value[0].prompt_idx, value);
    }
  }
  let started = done.size > 0;
  return {
    path,
    done,
    add(records) {
      if (!started) writeFileSync(path, JSON.stringify({ kind: KIND, format_version: VERSION, key, signature }));
      started = true;
      // The line break comes first, to part this from a line that a kill has cut off.
      appendFileSync(path, `\n${JSON.stringify(records)}`);
    },
    remove: () => rmSync(path, { force: true }),
  };
}
