import { join } from "node:path";
import { InputError, RunError, UnsupportedError } from "../../core/errors.js";
import { type Monitor, note, startTask } from "../../core/monitor.js";
import { formatList } from "../../core/units.js";
import { isCompanion } from "./companions.js";
import * as cache from "./hub-cache.js";
import { download, gatedError, HubUnreachable, listRemote, type Remote, type RemoteFile } from "./hub-client.js";
import { readHubSettings } from "./hub-settings.js";
import { INDEX_FILE, readShardNames, SINGLE_FILE } from "./shards.js";

const CONFIG = "config.json";
const OTHER_CONFIGS = ["generation_config.json", "mtcli.json", "hf_quant_config.json"];

interface HubOptions extends Monitor {
  /** Fetch only the few small files that describe the model. */
  configOnly?: boolean;
  /** Called once the folder has its config files. Throw to stop before the weights are fetched. */
  checkConfig?: (folder: string) => Promise<void>;
}

export function isHubReference(text: string): boolean {
  return text.startsWith("hf://");
}

/** Brings `hf://org/name[@revision]` into the Hub's usual cache, and gives the folder of its snapshot. */
export async function fetchFromHub(reference: string, options: HubOptions): Promise<string> {
  options.signal?.throwIfAborted();
  const remote = { ...parseReference(reference), settings: await readHubSettings(), signal: options.signal };
  const { endpoint, offline } = remote.settings;
  const folder = cache.repoFolder(remote.settings.cache, remote.repo);
  const listing = offline ? undefined : await listRemote(remote).catch(keepUnreachable);
  if (listing && !(listing instanceof HubUnreachable)) {
    return fetchSnapshot(remote, folder, listing.commit, listing.files, options);
  }

  const why = listing ? `Cannot reach ${endpoint} (${listing.message})` : "Offline mode is on";
  const commit = await cache.readRef(folder, remote.revision);
  const snapshot = commit && cache.snapshotFolder(folder, commit);
  const missing = snapshot ? await missingFrom(snapshot, options) : [];
  if (!snapshot || missing.length > 0) {
    const state = snapshot
      ? `the cached ${reference} lacks ${formatList(missing)}`
      : `${reference} is not in the cache`;
    const problem = `${why}, and ${state} (${remote.settings.cache}).`;
    throw offline
      ? new InputError(`${problem} Unset HF_HUB_OFFLINE and TRANSFORMERS_OFFLINE, or give a local folder.`)
      : new RunError(`${problem} Check the connection and HF_ENDPOINT, or give a local folder.`);
  }
  if (!offline) note(options, `${why}; using the cached ${reference}, commit ${commit.slice(0, 7)}.`);
  await options.checkConfig?.(snapshot);
  return snapshot;
}

function keepUnreachable(error: unknown): HubUnreachable {
  if (error instanceof HubUnreachable) return error;
  throw error;
}

function parseReference(reference: string): { repo: string; revision: string } {
  const [, repo, revision = "main"] = /^hf:\/\/((?:\w[\w.-]*\/)?\w[\w.-]*)\/?(?:@(\S+))?$/.exec(reference) ?? [];
  // Both become paths in the cache, where -- stands for the slash.
  if (repo === undefined || /--|\.\./.test(repo) || !isInnerPath(revision)) {
    throw new InputError(`${reference} is not a Hub reference. Write hf://org/name or hf://org/name@revision.`);
  }
  return { repo, revision };
}

function isInnerPath(path: string): boolean {
  return path.split("/").every((part) => !/^\.{0,2}$|[\\:]/.test(part));
}

async function fetchSnapshot(
  remote: Remote,
  folder: string,
  commit: string,
  files: readonly RemoteFile[],
  options: HubOptions,
): Promise<string> {
  const { repo, revision } = remote;
  const snapshot = cache.snapshotFolder(folder, commit);
  const paths = files.map((file) => file.path);
  const fetchPaths = (wanted: readonly string[], monitor: Monitor): Promise<void> => {
    const chosen = wanted.flatMap((path) => files.find((file) => file.path === path) ?? []);
    return fetchFiles(remote, folder, commit, chosen, monitor);
  };
  const quiet = { signal: options.signal };

  if (!paths.includes(CONFIG)) {
    throw new InputError(`${repo} has no ${CONFIG} at its top level. Name a repository in the transformers format.`);
  }
  await fetchPaths([CONFIG, ...OTHER_CONFIGS], quiet);
  await options.checkConfig?.(snapshot);
  if (options.configOnly) {
    // Moving the ref to a snapshot without weights would hide a whole one from offline runs.
    if ((await cache.readRef(folder, revision)) === undefined) await cache.writeRef(folder, revision, commit);
    return snapshot;
  }

  if (!paths.includes(SINGLE_FILE) && !paths.includes(INDEX_FILE)) throw noWeightsError(repo, paths);
  if (!paths.includes(SINGLE_FILE)) await fetchPaths([INDEX_FILE], quiet);
  const weights = await weightFiles(snapshot, paths);
  const absent = weights.filter((path) => !paths.includes(path));
  if (absent.length > 0) {
    throw new InputError(`${repo} lacks ${formatList(absent)}, which its ${INDEX_FILE} names. Try another revision.`);
  }
  // The weights come last, so that a snapshot which has them has the rest too.
  await fetchPaths([...paths.filter(isCompanion), ...weights], options);
  await cache.writeRef(folder, revision, commit);
  return snapshot;
}

async function fetchFiles(
  remote: Remote,
  folder: string,
  commit: string,
  files: readonly RemoteFile[],
  monitor: Monitor,
): Promise<void> {
  const linkOf = (file: RemoteFile): string => join(cache.snapshotFolder(folder, commit), file.path);
  const unlinked: RemoteFile[] = [];
  const needed = new Map<string, RemoteFile>();
  for (const file of files) {
    if ((await cache.sizeOf(linkOf(file))) === file.size) continue;
    // The Hub stars out the hashes of a gated repository for those who may not read it.
    if (file.hash.includes("*")) throw gatedError(remote);
    if (!/^[0-9a-f]{40,64}$/.test(file.hash)) {
      throw new RunError(`${remote.settings.endpoint} lists no hash for ${file.path}. Check HF_ENDPOINT.`);
    }
    unlinked.push(file);
    if ((await cache.sizeOf(cache.blobPath(folder, file.hash))) !== file.size) needed.set(file.hash, file);
  }
  const total = [...needed.values()].reduce((sum, file) => sum + file.size, 0);
  const advance = total > 0 ? startTask(monitor, `Downloading ${remote.repo}`, total, "bytes") : undefined;
  async function* counted(file: RemoteFile): AsyncGenerator<Uint8Array> {
    for await (const chunk of download(remote, commit, file)) {
      advance?.(chunk.length);
      yield chunk;
    }
  }
  for (const file of unlinked) {
    const blob = cache.blobPath(folder, file.hash);
    if (needed.delete(file.hash)) await cache.writeBlob(blob, counted(file));
    await cache.linkBlob(blob, linkOf(file));
  }
}

/** As in transformers, a single file wins over an index. */
async function weightFiles(snapshot: string, paths: readonly string[]): Promise<string[]> {
  return (!paths.includes(SINGLE_FILE) && (await readShardNames(snapshot))) || [SINGLE_FILE];
}

async function missingFrom(snapshot: string, { configOnly }: HubOptions): Promise<string[]> {
  const paths = await cache.listSnapshot(snapshot);
  const weights = configOnly ? [] : await weightFiles(snapshot, paths);
  return [CONFIG, ...weights].filter((path) => !paths.includes(path));
}

function noWeightsError(repo: string, paths: readonly string[]): InputError {
  const pickles = paths.filter((path) => /\.(?:bin|pt|pth|ckpt)$/.test(path) && !path.endsWith("training_args.bin"));
  if (pickles.length === 0) {
    return new InputError(
      `${repo} has neither ${SINGLE_FILE} nor ${INDEX_FILE}. Name a repository with transformers weights.`,
    );
  }
  return new UnsupportedError(
    `${repo} has its weights only as pickles (${formatList(pickles)}), which can run code and which mtcli does not read. ` +
      "Name a revision with safetensors (often @refs/pr/N), or convert it with transformers' save_pretrained().",
  );
}
