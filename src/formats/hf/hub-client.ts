import { createHash } from "node:crypto";
import { InputError, MtcliError, messageOf, RunError, systemCode } from "../../core/errors.js";
import { formatBytes } from "../../core/units.js";
import { isCommit } from "./hub-cache.js";
import type { HubSettings } from "./hub-settings.js";

const DOWNLOAD_ATTEMPTS = 3;

/** One revision of one repository, and how to ask for it. */
export interface Remote {
  repo: string;
  revision: string;
  settings: HubSettings;
  signal?: AbortSignal;
}

export interface RemoteFile {
  path: string;
  size: number;
  /** The name of its blob: the SHA-256 of a file in large-file storage, else its Git object id. */
  hash: string;
}

/** No answer from the Hub, or one that says to come back later. The message is the bare reason. */
export class HubUnreachable extends RunError {}

/** The commit that the revision stands for now, and its files. */
export async function listRemote(remote: Remote): Promise<{ commit: string; files: RemoteFile[] }> {
  const { listFiles, modelInfo } = await import("@huggingface/hub");
  const { repo, revision, settings } = remote;
  const access = {
    hubUrl: settings.endpoint,
    fetch: async (url: string | URL | Request): Promise<Response> => {
      const watch = watchSilence(remote, settings.timeouts.listing);
      try {
        const response = await request(remote, String(url), watch.signal);
        // Only the paging header goes on: the library would print the server's warnings to the console.
        return new Response(await response.text(), { headers: { link: response.headers.get("link") ?? "" } });
      } finally {
        watch.stop();
      }
    },
  };
  try {
    const { sha: commit } = await modelInfo({ ...access, name: repo, revision, additionalFields: ["sha"] });
    if (!isCommit(commit)) throw new HubUnreachable("its answer names no commit");
    const files: RemoteFile[] = [];
    for await (const file of listFiles({
      ...access,
      repo: { type: "model", name: repo },
      revision: commit,
      recursive: true,
    })) {
      if (file.type === "file") files.push({ path: file.path, size: file.size, hash: file.lfs?.oid ?? file.oid ?? "" });
    }
    return { commit, files };
  } catch (error) {
    remote.signal?.throwIfAborted();
    throw error instanceof MtcliError ? error : new HubUnreachable(reasonOf(error));
  }
}

/**
 * The bytes of a file, taken up where they stopped if the connection drops. Throws unless they were all there and right.
 * The library's downloadFileToCacheDir checks neither, prints, and files each file under its own last commit.
 */
export async function* download(remote: Remote, commit: string, file: RemoteFile): AsyncGenerator<Uint8Array> {
  const { repo, settings } = remote;
  const url = `${settings.endpoint}/${repo}/resolve/${commit}/${file.path.split("/").map(encodeURIComponent).join("/")}`;
  const digest = createHash("sha256");
  let received = 0;
  let reason = "the server sent no more";
  for (let attempt = 0; attempt < DOWNLOAD_ATTEMPTS && received < file.size; attempt++) {
    const watch = watchSilence(remote, settings.timeouts.download);
    try {
      const response = await request(remote, url, watch.signal, received > 0 ? { range: `bytes=${received}-` } : {});
      // A server may ignore the range and start again.
      let repeated = response.status === 206 ? 0 : received;
      for await (const chunk of response.body ?? []) {
        const fresh: Uint8Array = chunk.subarray(repeated);
        repeated = Math.max(0, repeated - chunk.length);
        received += fresh.length;
        if (received > file.size) break;
        digest.update(fresh);
        yield fresh;
        watch.restart();
      }
    } catch (error) {
      remote.signal?.throwIfAborted();
      if (error instanceof InputError) throw error;
      reason = reasonOf(error);
    } finally {
      watch.stop();
    }
  }
  const what = `The download of ${file.path} from ${repo}`;
  if (received < file.size) {
    const amount = `${formatBytes(received)} of ${formatBytes(file.size)}`;
    throw new RunError(`${what} was cut off at ${amount} (${reason}). Run the command again; whole files are kept.`);
  }
  if (received > file.size || (file.hash.length === 64 && digest.digest("hex") !== file.hash)) {
    throw new RunError(
      `${what} does not match its size or checksum. Run the command again, and check any proxy or mirror.`,
    );
  }
}

export function gatedError({ repo, settings }: Remote): InputError {
  return new InputError(
    `${repo} is gated. Ask for access at ${settings.endpoint}/${repo}, and ${tokenRemedy(settings)}.`,
  );
}

async function request(
  remote: Remote,
  url: string,
  signal: AbortSignal,
  extraHeaders: Record<string, string> = {},
): Promise<Response> {
  const { endpoint, token } = remote.settings;
  const headers = new Headers({ "user-agent": "mtcli", ...extraHeaders });
  // A paging link can name any host. On a redirect to another origin, fetch drops this header itself.
  if (token && new URL(url).origin === new URL(endpoint).origin) headers.set("authorization", `Bearer ${token}`);
  const response = await fetch(url, { headers, signal });
  if (response.ok) return response;
  await response.body?.cancel();
  throw refusal(remote, response);
}

/** The server's own words are left out, because they could repeat the token. */
function refusal(remote: Remote, { status, headers }: Response): MtcliError {
  const { repo, revision, settings } = remote;
  const code = headers.get("x-error-code");
  if (code === "GatedRepo") return gatedError(remote);
  if (code === "RevisionNotFound") {
    return new InputError(
      `${repo} has no revision "${revision}". Put one of its branches, tags or commits after the @.`,
    );
  }
  if (code === "RepoNotFound" || status === 401 || (status === 404 && code !== "EntryNotFound")) {
    return new InputError(
      `${repo} does not exist on ${settings.endpoint}, or is private. Check the name; if it is private, ${tokenRemedy(settings)}.`,
    );
  }
  if (status === 403) return new InputError(`The Hub refuses access to ${repo} (HTTP 403): ${tokenRemedy(settings)}.`);
  return new HubUnreachable(`HTTP ${status}`);
}

function tokenRemedy({ token }: HubSettings): string {
  return token
    ? "check that your token (HF_TOKEN, or the one from `hf auth login`) is valid and may read it"
    : "set HF_TOKEN or run `hf auth login`";
}

/** A signal that follows the caller's, and also fires after `seconds` without a restart. */
function watchSilence({ signal }: Remote, seconds: number): { signal: AbortSignal; restart(): void; stop(): void } {
  signal?.throwIfAborted();
  const controller = new AbortController();
  const abort = (): void => controller.abort(signal?.reason);
  const timer = setTimeout(() => controller.abort(new Error(`no answer for ${seconds} s`)), seconds * 1000);
  signal?.addEventListener("abort", abort);
  return {
    signal: controller.signal,
    restart: (): void => void timer.refresh(),
    stop(): void {
      clearTimeout(timer);
      signal?.removeEventListener("abort", abort);
    },
  };
}

function reasonOf(error: unknown): string {
  if (error instanceof SyntaxError) return "its answer is not JSON";
  // fetch says only "fetch failed", and keeps the reason in `cause`.
  const cause = error instanceof Error && error.cause !== undefined ? error.cause : error;
  return messageOf(cause) || (systemCode(cause) ?? "connection failed");
}
