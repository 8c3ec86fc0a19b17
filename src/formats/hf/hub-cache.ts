import { randomUUID } from "node:crypto";
import { createWriteStream } from "node:fs";
import { copyFile, mkdir, readdir, readFile, rm, stat, symlink, writeFile } from "node:fs/promises";
import { dirname, join, relative, sep } from "node:path";
import { pipeline } from "node:stream/promises";
import { MtcliError, messageOf, RunError, systemCode } from "../../core/errors.js";
import { move } from "../../core/files.js";

// The layout is huggingface_hub's. In a repository's folder:
//   blobs/<hash>                 the contents of a file
//   snapshots/<commit>/<path>    a relative link to a blob
//   refs/<branch or tag>         a commit hash, with no newline

export function isCommit(revision: string): boolean {
  return /^[0-9a-f]{40}$/.test(revision);
}

export function repoFolder(cache: string, repo: string): string {
  return join(cache, ["models", ...repo.split("/")].join("--"));
}

export function snapshotFolder(folder: string, commit: string): string {
  return join(folder, "snapshots", commit);
}

export async function readRef(folder: string, revision: string): Promise<string | undefined> {
  if (isCommit(revision)) return revision;
  const commit = (await readFile(join(folder, "refs", revision), "utf8").catch(() => "")).trim();
  return isCommit(commit) ? commit : undefined;
}

export async function writeRef(folder: string, revision: string, commit: string): Promise<void> {
  // Leaving an unchanged ref alone lets a read-only cache work.
  if ((await readRef(folder, revision)) === commit) return;
  await publish(join(folder, "refs", revision), (temporary) => writeFile(temporary, commit));
}

/** The paths in a snapshot whose contents are there. */
export async function listSnapshot(snapshot: string): Promise<string[]> {
  const paths = await readdir(snapshot, { recursive: true }).catch(() => []);
  const sizes = await Promise.all(paths.map((path) => sizeOf(join(snapshot, path))));
  return paths.filter((_, index) => sizes[index] !== undefined).map((path) => path.replaceAll(sep, "/"));
}

export async function sizeOf(path: string): Promise<number | undefined> {
  const stats = await stat(path).catch(() => undefined);
  return stats?.isFile() ? stats.size : undefined;
}

export function blobPath(folder: string, hash: string): string {
  return join(folder, "blobs", hash);
}

/** The blob appears only if `contents` ends without an error. */
export function writeBlob(blob: string, contents: AsyncIterable<Uint8Array>): Promise<void> {
  return publish(blob, async (temporary) => {
    const file = createWriteStream(temporary);
    const closed = new Promise<void>((resolve) => file.once("close", resolve));
    // A failed pipeline can return while the file is still being opened, too early for it to be removed.
    await pipeline(contents, file).finally(() => closed);
  });
}

export function linkBlob(blob: string, path: string): Promise<void> {
  // Windows allows links only in developer mode.
  return publish(path, (temporary) =>
    symlink(relative(dirname(path), blob), temporary).catch(() => copyFile(blob, temporary)),
  );
}

/** Writes under a name of its own and then renames, so processes that share the cache need no lock. */
async function publish(path: string, write: (temporary: string) => Promise<void>): Promise<void> {
  const temporary = `${path}.${randomUUID().slice(0, 8)}.incomplete`;
  try {
    await mkdir(dirname(path), { recursive: true });
    await write(temporary);
    await move(temporary, path);
  } catch (error) {
    await rm(temporary, { force: true }).catch(() => undefined);
    if (error instanceof MtcliError || systemCode(error) === undefined) throw error;
    throw new RunError(
      `Cannot write to the Hub cache (${messageOf(error)}). Free some space, or set HF_HUB_CACHE to a writable folder.`,
      { cause: error },
    );
  }
}
