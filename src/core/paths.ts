import { homedir } from "node:os";

/** A shell expands `~` only at the start of a word, so not in `model=~/x`, and on Windows not at all. */
export function expandHome(path: string): string {
  return path.replace(/^~(?=$|[\\/])/, homedir);
}
