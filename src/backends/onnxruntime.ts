import { createHash } from "node:crypto";
import { readdir, readFile } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import type * as Ort from "onnxruntime-web";
import { InputError, messageOf, RunError } from "../core/errors.js";
import { SELF_ATTENTION, toStandardOperators } from "../graph/attention.js";
import { buildGraph } from "../graph/builder.js";
import type { Graph, ValueType } from "../graph/graph.js";
import { serializeGraph } from "../graph/proto.js";
import { STRIPS_FROM, withAttentionInStrips } from "../graph/strip-attention.js";
import type { DType, Floats, Tensor } from "../tensor/tensor.js";
import {
  type Backend,
  type Feeds,
  type FileSession,
  floatsIn,
  isResident,
  type Placed,
  type Resident,
  type Values,
} from "./backend.js";
import { startProfile } from "./placement.js";

/** What onnxruntime-node and onnxruntime-web have in common. */
export type OrtModule = Pick<typeof Ort, "InferenceSession" | "Tensor" | "env">;

export type Provider = "cpu" | "wasm" | "cuda" | "webgpu" | "coreml" | "dml";

/** The binding has no working way to read a GPU buffer, or to fill one, but a session can copy either way. */
const COPY = buildGraph((g) => g.output("y", g.input("x")));

/** Each session has threads of its own, so only so many are kept. */
const MAX_SESSIONS = 64;

/** Each is a worker with an engine of its own. The engine takes no more than this by itself either. */
const MAX_WASM_THREADS = 4;

const SESSION_OPTIONS: Ort.InferenceSession.SessionOptions = {
  logSeverityLevel: 4,
  // An arena never shrinks, and each session would have one.
  enableCpuMemArena: false,
  enableMemPattern: false,
  // Otherwise one session's idle threads spin on the cores that the next one needs.
  extra: { session: { force_spinning_stop: "1" } },
};

/** 0 leaves it to the engine, which takes one for each physical core. */
function threadCount(): number {
  const asked = process.env.MTCLI_THREADS || "0";
  if (/^\d+$/.test(asked)) return Number(asked);
  throw new InputError(`MTCLI_THREADS is ${asked}. Set it to a number of threads, or unset it.`);
}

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

const stripped = new WeakMap<Graph, Graph>();

/** The spelling of `graph` that a CPU runs fastest on these feeds. */
function forCpu(graph: Graph, feeds: Feeds): Graph {
  const attention = graph.nodes.filter(({ op }) => op === SELF_ATTENTION);
  if (attention.length === 0 || !attention.every(({ inputs }) => feeds[inputs[3]]?.shape[1] >= STRIPS_FROM))
    return graph;
  const own = stripped.get(graph) ?? withAttentionInStrips(graph);
  stripped.set(graph, own);
  return own;
}

export class OnnxRuntimeBackend implements Backend {
  readonly name: string;
  readonly fallbacks = new Set<string>();
  /** Least recently used first. */
  private readonly sessions = new Map<string, Ort.InferenceSession>();

  constructor(
    private readonly ort: OrtModule,
    private readonly provider: Provider,
  ) {
    this.name = `onnxruntime ${ort.env.versions.common} (${provider})`;
  }

  async run(graph: Graph, feeds: Feeds): Promise<Values> {
    return toValues(await this.runCompiled(graph, feeds, false));
  }

  /** Of all providers, the binding lets only WebGPU's results stay where they are. */
  async keep(graph: Graph, feeds: Feeds): Promise<Record<string, Placed>> {
    if (this.provider !== "webgpu") return (await this.run(graph, feeds)) as Record<string, Floats>;
    const outputs = Object.entries(await this.runCompiled(graph, feeds, true));
    return Object.fromEntries(outputs.map(([name, tensor]) => [name, this.resident(tensor)]));
  }

  async place(tensor: Floats): Promise<Placed> {
    return this.provider === "webgpu" ? (await this.keep(COPY, { x: tensor })).y : tensor;
  }

  async openFile(path: string): Promise<FileSession> {
    const options = this.options();
    let session: Ort.InferenceSession;
    try {
      session =
        this.provider === "wasm"
          ? await this.ort.InferenceSession.create(await readFile(path), {
              ...options,
              externalData: await readDataFiles(path),
            })
          : await this.ort.InferenceSession.create(path, options);
    } catch (error) {
      throw new InputError(`ONNX Runtime cannot load ${path} (${messageOf(error)}). Export or download it again.`);
    }
    const inputs = new Map<string, ValueType>();
    for (const input of session.inputMetadata) {
      if (input.isTensor) inputs.set(input.name, { dtype: input.type as DType, shape: input.shape });
    }
    return { inputs, run: (feeds) => this.execute(session, feeds).then(toValues), close: () => session.release() };
  }

  async close(): Promise<void> {
    for (const session of this.sessions.values()) await session.release();
    this.sessions.clear();
  }

  private options(): Ort.InferenceSession.SessionOptions {
    const threads = threadCount();
    // The WASM engine has one pool for all sessions, which it starts with the first.
    if (this.provider === "wasm" && threads > 0) this.ort.env.wasm.numThreads = Math.min(threads, MAX_WASM_THREADS);
    return { ...structuredClone(SESSION_OPTIONS), executionProviders: [this.provider], intraOpNumThreads: threads };
  }

  private resident(tensor: Ort.Tensor): Placed {
    if (tensor.location === "cpu") return floatsIn(toValues({ tensor }), "tensor");
    const own: { -readonly [Key in keyof Resident]: Resident[Key] } = {
      shape: tensor.dims,
      handle: tensor,
      read: async () => floatsIn(await this.run(COPY, { x: own }), "y"),
      // The buffer goes when the collector takes the tensor.
      free() {
        own.handle = undefined;
      },
    };
    return own;
  }

  private async runCompiled(graph: Graph, feeds: Feeds, keeps: boolean): Promise<Outputs> {
    const onCpu = this.provider === "cpu" || this.provider === "wasm";
    const { key: digest, bytes } = compilationOf(onCpu ? forCpu(graph, feeds) : graph);
    const key = `${digest} ${keeps}`;
    const known = this.sessions.get(key);
    const profile = known || onCpu ? undefined : await startProfile();
    let session = known;
    try {
      session ??= await this.ort.InferenceSession.create(bytes, {
        ...this.options(),
        ...(keeps && { preferredOutputLocation: "gpu-buffer" }),
        ...(profile && { enableProfiling: true, profileFilePrefix: profile.prefix }),
      });
      this.sessions.delete(key);
      this.sessions.set(key, session);
      if (this.sessions.size > MAX_SESSIONS) {
        const [[oldestKey, oldest]] = this.sessions;
        this.sessions.delete(oldestKey);
        await oldest.release();
      }
      return await this.execute(session, feeds);
    } finally {
      if (profile) session?.endProfiling();
      for (const op of (await profile?.operatorsOnCpu()) ?? []) this.fallbacks.add(op);
    }
  }

  private async execute(session: Ort.InferenceSession, feeds: Feeds): Promise<Outputs> {
    const inputs: Record<string, Ort.Tensor> = {};
    for (const name of session.inputNames) {
      const feed = feeds[name];
      if (!feed) throw new TypeError(`No value was given for the graph input ${name}`);
      inputs[name] = isResident(feed)
        ? (feed.handle as Ort.Tensor)
        : new this.ort.Tensor(feed.dtype as Ort.Tensor.Type, feed.data, feed.shape);
    }
    // The WASM engine never yields by itself, and a signal handler needs a turn of the event loop.
    if (this.provider === "wasm") await new Promise(setImmediate);
    try {
      return await session.run(inputs);
    } catch (error) {
      throw new RunError(`ONNX Runtime failed: ${messageOf(error)}`, { cause: error });
    }
  }
}

type Outputs = Readonly<Record<string, Ort.Tensor>>;

function toValues(outputs: Outputs): Values {
  return Object.fromEntries(
    Object.entries(outputs).map(([name, { type, dims, data }]) => [name, { dtype: type, shape: dims, data } as Tensor]),
  );
}

/** The WASM engine has no file system, so it is handed the external data that lies beside a model. */
async function readDataFiles(model: string): Promise<{ path: string; data: Uint8Array }[]> {
  // As Optimum names it, and as PyTorch does.
  const starts = ["_data", ".data"].map((ending) => basename(model) + ending);
  const names = (await readdir(dirname(model))).filter((name) => starts.some((start) => name.startsWith(start)));
  return Promise.all(names.map(async (path) => ({ path, data: await readFile(join(dirname(model), path)) })));
}
