import { readFile } from "node:fs/promises";
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import { InputError, messageOf, systemCode } from "../../core/errors.js";
import { expandHome } from "../../core/paths.js";

export interface HubSettings {
  endpoint: string;
  cache: string;
  offline: boolean;
  token?: string;
  /** How long the Hub may stay silent, in seconds. */
  timeouts: { listing: number; download: number };
}

/** Node fires a timer of 2³¹ ms or more at once. */
const LONGEST_WAIT_SECONDS = 2e6;

/** Reads the variables of Python's huggingface_hub with the same precedence, so that both find one cache and token. */
export async function readHubSettings(): Promise<HubSettings> {
  const { env } = process;
  const home = expandPath(env.HF_HOME || join(env.XDG_CACHE_HOME || join(homedir(), ".cache"), "huggingface"));
  const offline = isOn(env.HF_HUB_OFFLINE || env.TRANSFORMERS_OFFLINE);
  const seconds = (text: string | undefined, usual: number): number =>
    Number(text) > 0 ? Math.min(Number(text), LONGEST_WAIT_SECONDS) : usual;
  return {
    endpoint: checkEndpoint(env.HF_ENDPOINT || "https://huggingface.co"),
    cache: expandPath(env.HF_HUB_CACHE || env.HUGGINGFACE_HUB_CACHE || join(home, "hub")),
    offline,
    token: offline || isOn(env.HF_HUB_DISABLE_IMPLICIT_TOKEN) ? undefined : await readToken(home),
    timeouts: { listing: seconds(env.HF_HUB_ETAG_TIMEOUT, 10), download: seconds(env.HF_HUB_DOWNLOAD_TIMEOUT, 30) },
  };
}

async function readToken(home: string): Promise<string | undefined> {
  const path = expandPath(process.env.HF_TOKEN_PATH || join(home, "token"));
  const fromVariable = (process.env.HF_TOKEN || process.env.HUGGING_FACE_HUB_TOKEN)?.trim();
  let token = fromVariable;
  try {
    token ||= (await readFile(path, "utf8")).trim();
  } catch (error) {
    if (systemCode(error) === "ENOENT" || systemCode(error) === "ENOTDIR") return undefined;
    throw new InputError(`Cannot read the Hub token in ${path} (${messageOf(error)}). Mend that, or set HF_TOKEN.`);
  }
  // fetch would quote a malformed header, token and all, in its own error.
  if (/[^!-~]/.test(token)) {
    const source = fromVariable ? "HF_TOKEN" : path;
    throw new InputError(`The Hub token in ${source} has spaces or other stray characters. Copy it again.`);
  }
  return token || undefined;
}

function checkEndpoint(text: string): string {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || !/^https?:$/.test(url.protocol) || url.username || url.password) {
    throw new InputError("HF_ENDPOINT is not usable. Set it to an http(s) address with no user name or password.");
  }
  return url.href.replace(/\/+$/, "");
}

function isOn(text: string | undefined): boolean {
  return /^(?:1|on|yes|true)$/i.test(text ?? "");
}

function expandPath(path: string): string {
  const variable = (all: string, braced?: string, bare?: string): string => process.env[braced ?? bare ?? ""] ?? all;
  return resolve(expandHome(path).replace(/\$(?:\{(\w+)\}|(\w+))/g, variable));
}
