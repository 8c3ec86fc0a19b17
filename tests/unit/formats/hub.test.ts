import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, readlinkSync, rmSync, writeFileSync } from "node:fs";
import { createServer, type IncomingMessage, type RequestListener, type Server, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { basename, join } from "node:path";
import { afterEach, beforeEach, expect, it, vi } from "vitest";
import { InputError, RunError, UnsupportedError } from "../../../src/core/errors.js";
import type { ProgressEvent } from "../../../src/core/monitor.js";
import { fetchFromHub, isHubReference } from "../../../src/formats/hf/hub.js";
import { scratchFolders } from "../../support/scratch.js";

const MODEL = "hf://org/name";
const TOKEN = "hf_madeUpForTests";
const WEIGHTS = "0123456789".repeat(20_000);
const UNSET = ["HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE", "HF_TOKEN", "HUGGING_FACE_HUB_TOKEN", "HF_TOKEN_PATH"];
const SWITCHES = ["HF_HUB_OFFLINE", "TRANSFORMERS_OFFLINE", "HF_HUB_DISABLE_IMPLICIT_TOKEN"];

const scratch = scratchFolders();
let servers: Server[];
let home: string;
let commit: string;
let files: Record<string, string>;
let requests: { host: "hub" | "storage"; url: string; authorization?: string; range?: string }[];
/** Answers in place of the Hub when it gives true. */
let intercept: (url: string, response: ServerResponse) => boolean;
let sendWeights: (body: string, response: ServerResponse, range?: string) => void;

const hashOf = (path: string): string =>
  path.endsWith(".safetensors")
    ? createHash("sha256").update(files[path]).digest("hex")
    : createHash("sha1").update(`blob ${files[path].length}\0${files[path]}`).digest("hex");
const inRepo = (...parts: string[]): string => join(home, "hub", "models--org--name", ...parts);
const downloads = (): string[] => requests.flatMap(({ url }) => /\/resolve\/\w+\/(.*)/.exec(url)?.[1] ?? []);
const indexOf = (...shards: string[]): string => JSON.stringify({ weight_map: { ...shards } });

async function listen(host: "hub" | "storage", handle: RequestListener): Promise<string> {
  const server = createServer((request, response) => {
    requests.push({
      host,
      url: request.url ?? "",
      authorization: request.headers.authorization,
      range: request.headers.range,
    });
    handle(request, response);
  });
  servers.push(server);
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve));
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

function answerAsHub({ url = "", headers }: IncomingMessage, response: ServerResponse, storage: string): void {
  if (intercept(url, response)) return;
  const path = /\/resolve\/\w+\/(.*)/.exec(url)?.[1];
  if (url.includes("/revision/")) response.end(JSON.stringify({ sha: commit }));
  else if (url.includes("/tree/")) {
    const entries = Object.entries(files).map(([name, { length: size }]) => {
      const lfs = name.endsWith(".safetensors") ? { oid: hashOf(name), size } : undefined;
      return { type: "file", path: name, size, oid: lfs ? "f".repeat(40) : hashOf(name), lfs };
    });
    const isFirstPage = !url.includes("cursor");
    if (isFirstPage) response.setHeader("link", `<http://${headers.host}${url}&cursor=1>; rel="next"`);
    response.end(JSON.stringify(isFirstPage ? entries.slice(0, 1) : entries.slice(1)));
  } else if (path?.endsWith(".safetensors")) response.writeHead(302, { location: `${storage}/${path}` }).end();
  else response.end(files[path ?? ""]);
}

function refuse(part: string, status: number, code = ""): void {
  intercept = (url, response) =>
    url.includes(part) && Boolean(response.writeHead(status, { "x-error-code": code }).end(`Bad token ${TOKEN}`));
}

function cutOff(body: string, response: ServerResponse): void {
  response.writeHead(200, { "content-length": body.length }).write(body.slice(0, 1000), () => {
    setTimeout(() => response.destroy(), 100);
  });
}

async function stopServers(): Promise<void> {
  const closing = servers.map((server) => new Promise((resolve) => server.close(resolve)));
  for (const server of servers) server.closeAllConnections();
  await Promise.all(closing);
}

async function expectFailure(
  result: Promise<string>,
  type: new (message: string) => Error,
  message: RegExp,
): Promise<void> {
  await expect(result).rejects.toThrow(type);
  await expect(result).rejects.toThrow(message);
  await expect(result).rejects.not.toThrow(TOKEN);
}

beforeEach(async () => {
  [servers, requests, home, commit] = [[], [], scratch(), "a".repeat(40)];
  files = { "config.json": "{}", "tokenizer.json": "[]", "model.safetensors": WEIGHTS };
  intercept = () => false;
  sendWeights = (body, response) => response.end(body);
  const storage = await listen("storage", ({ url = "", headers }, response) =>
    sendWeights(files[url.slice(1)], response, headers.range),
  );
  for (const name of [...UNSET, ...SWITCHES]) vi.stubEnv(name, undefined);
  vi.stubEnv("HF_HOME", home);
  // Longer than a timer can wait, as people write for "no limit".
  vi.stubEnv("HF_HUB_ETAG_TIMEOUT", "1500000000");
  vi.stubEnv("HF_ENDPOINT", await listen("hub", (request, response) => answerAsHub(request, response, storage)));
});

afterEach(async () => {
  await stopServers();
  vi.unstubAllEnvs();
});

it("tells references from paths", () => {
  expect([MODEL, "org/name", "./hf://x"].map(isHubReference)).toEqual([true, false, false]);
});

it.each(["hf://", "hf://a/b/c", "hf://../x", "hf://a--b/c", "hf://a/b@", "hf://a/b@../../x"])(
  "refuses %s",
  (reference) => expectFailure(fetchFromHub(reference, {}), InputError, /Write hf:\/\/org\/name/),
);

it("caches only what a model needs, in huggingface_hub's layout, and only once", async () => {
  const wanted = {
    ...files,
    "LICENSE.txt": "l",
    "USE_POLICY.md": "u",
    NOTICE: "",
    "additional_chat_templates/tools.jinja": "t",
  };
  files = {
    ...wanted,
    "consolidated.safetensors": "c",
    "pytorch_model.bin": "p",
    "model.py": "y",
    "onnx/config.json": "o",
  };
  const events: ProgressEvent[] = [];
  const folder = await fetchFromHub(MODEL, { onProgress: (event) => events.push(event) });
  expect(folder).toBe(inRepo("snapshots", commit));
  expect(readdirSync(inRepo("blobs")).sort()).toEqual(Object.keys(wanted).map(hashOf).sort());
  for (const [path, contents] of Object.entries(wanted))
    expect(readFileSync(join(folder, path), "utf8")).toBe(contents);
  expect(readlinkSync(join(folder, "config.json"))).toBe(join("..", "..", "blobs", hashOf("config.json")));
  expect(readFileSync(inRepo("refs", "main"), "utf8")).toBe(commit);
  expect(events.at(-1)).toMatchObject({ unit: "bytes", done: WEIGHTS.length + 5, total: WEIGHTS.length + 5 });

  [requests, commit] = [[], "b".repeat(40)];
  files["config.json"] = '{"new":1}';
  expect(basename(await fetchFromHub(`${MODEL}@refs/pr/1`, {}))).toBe(commit);
  expect(requests[0].url).toContain("/revision/refs%2Fpr%2F1");
  expect(downloads()).toEqual(["config.json"]);
  expect(readFileSync(inRepo("refs", "refs", "pr", "1"), "utf8")).toBe(commit);
});

it("fetches the shards that the index names, and misses one offline", async () => {
  const index = indexOf("a.safetensors", "b.safetensors", "a.safetensors");
  files = {
    "config.json": "{}",
    "model.safetensors.index.json": index,
    "a.safetensors": "a",
    "b.safetensors": "b",
    "c.safetensors": "c",
  };
  await fetchFromHub(MODEL, {});
  expect(downloads()).toEqual(["config.json", "model.safetensors.index.json", "a.safetensors", "b.safetensors"]);
  rmSync(inRepo("blobs", hashOf("b.safetensors")));
  vi.stubEnv("HF_HUB_OFFLINE", "1");
  await expectFailure(fetchFromHub(MODEL, {}), InputError, /lacks b.safetensors/);
});

it.each<[Record<string, string>, typeof InputError, RegExp]>([
  [{ "pytorch_model.bin": "p" }, UnsupportedError, /only as pickles \(pytorch_model.bin\).*save_pretrained/],
  [{}, InputError, /neither model.safetensors/],
  [{ "model.safetensors.index.json": indexOf("a.safetensors") }, InputError, /lacks a.safetensors/],
  [{ "model.safetensors.index.json": indexOf("../a.safetensors") }, InputError, /not a safetensors file in/],
  [{ "model.safetensors.index.json": indexOf("a/b.safetensors"), "a/b.safetensors": "b" }, InputError, /in its folder/],
  [{ "model.safetensors.index.json": indexOf("a.bin"), "a.bin": "p" }, InputError, /not a safetensors file in/],
])("refuses a repository with %j", (others, type, message) => {
  files = { "config.json": "{}", ...others };
  return expectFailure(fetchFromHub(MODEL, {}), type, message);
});

it("stops at the config when asked to, or when the caller objects", async () => {
  const checkConfig = async (folder: string): Promise<void> => {
    throw new UnsupportedError(`saw ${readdirSync(folder)}`);
  };
  await expect(fetchFromHub(MODEL, { checkConfig })).rejects.toThrow("saw config.json");
  await fetchFromHub(MODEL, { configOnly: true });
  expect(downloads()).toEqual(["config.json"]);
});

it.each<[string, number, string, RegExp]>([
  ["/resolve/", 403, "GatedRepo", /is gated. Ask for access at http/],
  ["/api/", 401, "", /does not exist .* or is private/],
  ["/api/", 404, "RepoNotFound", /Check the name/],
  ["/api/", 404, "RevisionNotFound", /no revision "v9"/],
])("explains %s answering %i %s", (part, status, code, message) => {
  vi.stubEnv("HF_TOKEN", TOKEN);
  refuse(part, status, code);
  return expectFailure(fetchFromHub(`${MODEL}@v9`, {}), InputError, message);
});

it("sends the saved token to the Hub and not to the host it redirects to", async () => {
  writeFileSync(join(home, "token"), `${TOKEN}\n`);
  await fetchFromHub(MODEL, {});
  const sent = new Set(requests.map(({ host, authorization }) => `${host} ${authorization}`));
  expect([...sent]).toEqual([`hub Bearer ${TOKEN}`, "storage undefined"]);
});

it("prefers HF_TOKEN and HF_HUB_CACHE, and does not repeat a malformed token", async () => {
  writeFileSync(join(home, "token"), "hf_saved");
  vi.stubEnv("HF_TOKEN", TOKEN);
  vi.stubEnv("HF_HUB_CACHE", "$HF_HOME/other");
  expect(await fetchFromHub(MODEL, {})).toBe(join(home, "other", "models--org--name", "snapshots", commit));
  expect(requests[0].authorization).toBe(`Bearer ${TOKEN}`);
  vi.stubEnv("HF_TOKEN", `${TOKEN}\nmore`);
  await expectFailure(fetchFromHub(MODEL, {}), InputError, /stray characters/);
});

it.each([206, 200])("takes up a dropped download from a server that answers %i", async (status) => {
  sendWeights = (body, response, range) => {
    if (range === undefined) cutOff(body, response);
    else response.writeHead(status).end(status === 206 ? body.slice(Number(/\d+/.exec(range))) : body);
  };
  expect(readFileSync(join(await fetchFromHub(MODEL, {}), "model.safetensors"), "utf8")).toBe(WEIGHTS);
  expect(requests.at(-1)?.range).toBe("bytes=1000-");
});

it.each<[string, typeof sendWeights, RegExp]>([
  ["cut-off", cutOff, /cut off at 1.0 kB of 200.0 kB.*again/],
  ["short", (body, response) => response.end(body.slice(0, 5)), /cut off/],
  ["stalled", (body, response) => response.write(body.slice(0, 5)), /no answer for 0.5 s/],
  ["damaged", (body, response) => response.end(body.replace("0", "x")), /checksum/],
])("keeps nothing of a %s download", async (_, send, message) => {
  vi.stubEnv("HF_HUB_DOWNLOAD_TIMEOUT", "0.5");
  sendWeights = send;
  await expectFailure(fetchFromHub(MODEL, {}), RunError, message);
  expect(readdirSync(inRepo("blobs"))).toHaveLength(2);
  expect(readdirSync(inRepo("snapshots", commit)).sort()).toEqual(["config.json", "tokenizer.json"]);
  expect(existsSync(inRepo("refs", "main"))).toBe(false);
});

it("stops at the signal", async () => {
  const controller = new AbortController();
  sendWeights = (body, response) => response.write(body.slice(0, 5), () => setTimeout(() => controller.abort(), 50));
  await expect(fetchFromHub(MODEL, { signal: controller.signal })).rejects.toMatchObject({ name: "AbortError" });
  expect(readdirSync(inRepo("blobs"))).toHaveLength(2);
});

it("falls back to the last whole snapshot when the Hub fails or is gone", async () => {
  const whole = await fetchFromHub(MODEL, {});
  commit = "b".repeat(40);
  await fetchFromHub(MODEL, { configOnly: true });
  const events: ProgressEvent[] = [];
  refuse("/", 503);
  expect(await fetchFromHub(MODEL, { onProgress: (event) => events.push(event) })).toBe(whole);
  expect(events).toEqual([{ type: "note", message: expect.stringMatching(/HTTP 503.*using the cached/) }]);
  intercept = (_, response) => Boolean(response.destroy());
  expect(await fetchFromHub(MODEL, {})).toBe(whole);
  await expectFailure(fetchFromHub(`${MODEL}@${commit}`, {}), RunError, /Cannot reach.*lacks model.safetensors/);
  await expectFailure(fetchFromHub("hf://org/other", {}), RunError, /not in the cache.*Check the connection/);
});

it("asks nothing of the Hub in offline mode", async () => {
  vi.stubEnv("HF_HUB_OFFLINE", "true");
  await expectFailure(fetchFromHub(MODEL, {}), InputError, /Unset HF_HUB_OFFLINE/);
  // Plain files, as huggingface_hub leaves them where it cannot make links.
  mkdirSync(inRepo("snapshots", commit), { recursive: true });
  for (const [path, contents] of Object.entries(files)) writeFileSync(inRepo("snapshots", commit, path), contents);
  expect(await fetchFromHub(`${MODEL}@${commit}`, {})).toBe(inRepo("snapshots", commit));
  expect(requests).toEqual([]);
});

it("names the remedy for a cache that cannot be written", () => {
  writeFileSync(join(home, "hub"), "");
  return expectFailure(fetchFromHub(MODEL, {}), RunError, /set HF_HUB_CACHE/);
});
