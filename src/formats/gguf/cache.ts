/** Where the files that are derived from a GGUF file go. Its own folder may be read-only, and is not mtcli's. */
import { randomUUID } from "node:crypto";
import { rmSync } from "node:fs";
import { mkdir, mkdtemp, readFile } from "node:fs/promises";
import { homedir, tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { systemCode } from "../../core/errors.js";
import { writeWhole } from "../../core/files.js";
import { hashOf } from "../../core/hash.js";

let spareRoot: Promise<string> | undefined;

async function temporaryRoot(): Promise<string> {
  const root = await mkdtemp(join(tmpdir(), "mtcli-gguf-"));
  process.once("exit", () => rmSync(root, { recursive: true, force: true }));
  return root;
}

async function fill(folder: string, files: Readonly<Record<string, string>>): Promise<string> {
  for (const [name, text] of Object.entries(files)) {
    const path = join(folder, name);
    if ((await readFile(path, "utf8").catch(() => undefined)) === text) continue;
    await mkdir(dirname(path), { recursive: true });
    // Other processes may be writing the same file.
    await writeWhole(path, text, `${path}.${randomUUID()}`);
  }
  return folder;
}

/** A folder with these files, named after their contents. Where the user's cache is not writable, a temporary one. */
export async function cachedFolder(files: Readonly<Record<string, string>>): Promise<string> {
  const name = hashOf(files).slice(0, 24);
  try {
    return await fill(join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "mtcli", "gguf", name), files);
  } catch (error) {
    if (!systemCode(error)) throw error;
    spareRoot ??= temporaryRoot();
    return fill(join(await spareRoot, name), files);
  }
}
