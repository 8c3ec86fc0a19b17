import { createHash } from "node:crypto";
import { readdir, readFile } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import type * as Ort from "onnxruntime-web";
import { InputError, messageOf, RunError } from "../core/errors.js";
import { toStandardOperators } from "../graph/attention.js";
import type { Graph, ValueType } from "../graph/graph.js";
import { serializeGraph } from "../graph/proto.js";
import type { DType, Tensor } from "../tensor/tensor.js";
import type { Backend, FileSession, Values } from "./backend.js";

/** What onnxruntime-node and onnxruntime-web have in common. */
export type OrtModule = Pick<typeof Ort, "InferenceSession" | "Tensor" | "env">;

/** Each session has threads of its own, so only so many are kept. */
const MAX_SESSIONS = 64;

const SESSION_OPTIONS: Ort.InferenceSession.SessionOptions = {
  logSeverityLevel: 4,
  // An arena never shrinks, and each session would have one.
  enableCpuMemArena: false,
  enableMemPattern: false,
  // Otherwise one session's idle threads spin on the cores that the next one needs.
  extra: { session: { force_spinning_stop: "1" } },
};

interface Compilation {
  key: string;
  bytes: Uint8Array;
}

const compilations = new WeakMap<Graph, Compilation>();

function compilationOf(graph: Graph): Compilation {
  let compilation = compilations.get(graph);
  if (!compilation) {
    const anySize = (values: Graph["inputs"]): Graph["inputs"] =>
      new Map([...values].map(([name, { dtype }]) => [name, { dtype }]));
    const standard = toStandardOperators(graph);
    const bytes = serializeGraph({ ...standard, inputs: anySize(graph.inputs), outputs: anySize(graph.outputs) });
    compilation = { key: createHash("sha256").update(bytes).digest("hex"), bytes };
    compilations.set(graph, compilation);
  }
  return compilation;
}

export class OnnxRuntimeBackend implements Backend {
  readonly name: string;
  /** Least recently used first. */
  private readonly sessions = new Map<string, Ort.InferenceSession>();

  constructor(
    private readonly ort: OrtModule,
    private readonly provider: "cpu" | "wasm",
  ) {
    this.name = `onnxruntime ${ort.env.versions.common} (${provider})`;
  }

  async run(graph: Graph, feeds: Values): Promise<Values> {
    const { key, bytes } = compilationOf(graph);
    const session = this.sessions.get(key) ?? (await this.ort.InferenceSession.create(bytes, this.options()));
    this.sessions.delete(key);
    this.sessions.set(key, session);
    if (this.sessions.size > MAX_SESSIONS) {
      const [[oldestKey, oldest]] = this.sessions;
      this.sessions.delete(oldestKey);
      await oldest.release();
    }
    return this.execute(session, feeds);
  }

  async openFile(path: string): Promise<FileSession> {
    let session: Ort.InferenceSession;
    try {
      session =
        this.provider === "wasm"
          ? await this.ort.InferenceSession.create(await readFile(path), {
              ...this.options(),
              externalData: await readDataFiles(path),
            })
          : await this.ort.InferenceSession.create(path, this.options());
    } catch (error) {
      throw new InputError(`ONNX Runtime cannot load ${path} (${messageOf(error)}). Export or download it again.`);
    }
    const inputs = new Map<string, ValueType>();
    for (const input of session.inputMetadata) {
      if (input.isTensor) inputs.set(input.name, { dtype: input.type as DType, shape: input.shape });
    }
    return { inputs, run: (feeds) => this.execute(session, feeds), close: () => session.release() };
  }

  async close(): Promise<void> {
    for (const session of this.sessions.values()) await session.release();
    this.sessions.clear();
  }

  private options(): Ort.InferenceSession.SessionOptions {
    return { ...structuredClone(SESSION_OPTIONS), executionProviders: [this.provider] };
  }

  private async execute(session: Ort.InferenceSession, feeds: Values): Promise<Values> {
    const inputs: Record<string, Ort.Tensor> = {};
    for (const name of session.inputNames) {
      const feed = feeds[name];
      if (!feed) throw new TypeError(`No value was given for the graph input ${name}`);
      inputs[name] = new this.ort.Tensor(feed.dtype as Ort.Tensor.Type, feed.data, feed.shape);
    }
    // The WASM engine never yields by itself, and a signal handler needs a turn of the event loop.
    if (this.provider === "wasm") await new Promise(setImmediate);
    try {
      const outputs = Object.entries(await session.run(inputs));
      return Object.fromEntries(
        outputs.map(([name, { type, dims, data }]) => [name, { dtype: type, shape: dims, data } as Tensor]),
      );
    } catch (error) {
      throw new RunError(`ONNX Runtime failed: ${messageOf(error)}`, { cause: error });
    }
  }
}

/** The WASM engine has no file system, so it is handed the external data that lies beside a model. */
async function readDataFiles(model: string): Promise<{ path: string; data: Uint8Array }[]> {
  const names = (await readdir(dirname(model))).filter((name) => name.startsWith(`${basename(model)}_data`));
  return Promise.all(names.map(async (path) => ({ path, data: await readFile(join(dirname(model), path)) })));
}
