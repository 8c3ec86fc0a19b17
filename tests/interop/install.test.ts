import { execFile } from "node:child_process";
import { cpSync, existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { beforeAll, describe, expect, test } from "vitest";
import { readJson } from "../support/runs.js";
import { scratchFolders } from "../support/scratch.js";
import { writeText, writeTinyModel } from "../support/tiny.js";

const scratch = scratchFolders();
const repository = resolve(import.meta.dirname, "../..");

const CONSUMER = `
import { compress, InputError, load, type Mode, readFloats, registerMode, type RunReport, weightLike, weightsOf, withWeights } from "mtcli";

const halve: Mode = {
  name: "halve",
  async apply(model) {
    const weight = weightsOf(model).get("model.norm.weight");
    if (!weight) throw new InputError("No final norm");
    const halved = (await readFloats(weight)).data.map((value) => value / 2);
    return { model: withWeights(model, new Map([["model.norm.weight", weightLike(weight, halved)]])) };
  },
};
registerMode(halve);
const report: RunReport = await compress({ model: "model", output: "halved", modes: ["halve"], fidelity: null });
const model = await load(report.exports.hf.path);
console.log(model.history.map(({ mode }) => mode).join());
await model.close();
// @ts-expect-error The declarations must not have decayed to any.
report.noSuchKey;
`;

// Without what `npm run` sets, which would point npm back at this checkout.
const inherited = Object.fromEntries(Object.entries(process.env).filter(([key]) => !/^npm_/.test(key)));
const runIn = (cwd: string, command: string, ...args: string[]) =>
  promisify(execFile)(command, args, { cwd, env: { ...inherited, ONNXRUNTIME_NODE_INSTALL: "skip" } }).catch((error) =>
    Promise.reject(new Error(`${error.message}\n${error.stdout}`)),
  );

/** A tarball of the build. It is packed from a copy, as packing builds again under the feet of the other tests. */
async function pack(): Promise<string> {
  const folder = scratch();
  for (const name of ["dist", "src", "configs", "examples", "docs", "tests", "README.md", "LICENSE", ".gitignore"])
    cpSync(join(repository, name), join(folder, name), { recursive: true });
  writeFileSync(join(folder, "package.json"), JSON.stringify({ ...readJson(repository, "package.json"), scripts: {} }));
  const { stdout } = await runIn(folder, "npm", "pack", "--json");
  return join(folder, JSON.parse(stdout)[0].filename);
}

const SOURCES: Record<string, () => Promise<string[]>> = {
  "a tarball, with install scripts off": async () => ["--ignore-scripts", await pack()],
  // npm clones the repository, so this tests the last commit and not the working tree.
  "a git URL": async () => [`git+${pathToFileURL(repository)}`],
};

describe.skipIf(!existsSync(join(repository, ".git"))).each(Object.keys(SOURCES))("installed from %s", (source) => {
  let project: string;
  const run = (command: string, ...args: string[]) => runIn(project, command, ...args);
  const mtcli = (...args: string[]) => run(join(project, "node_modules/.bin/mtcli"), ...args);

  beforeAll(async () => {
    project = scratch();
    writeFileSync(join(project, "package.json"), JSON.stringify({ private: true, type: "module" }));
    await run("npm", "install", "--prefer-offline", "--no-audit", "--no-fund", ...(await SOURCES[source]()));
    const attention = { num_key_value_heads: 1 };
    await writeTinyModel(join(project, "model"), { config: { block_configs: [{ attention }, {}] } });
  });

  test("holds no tests, docs or TypeScript sources", () => {
    const folder = join(project, "node_modules/mtcli");
    const own = readdirSync(folder).filter((name) => name !== "node_modules");
    expect(own.sort()).toEqual(["LICENSE", "README.md", "configs", "dist", "examples", "package.json", "src"]);
    expect(readdirSync(join(folder, "src"), { recursive: true }).join()).not.toMatch(/\.ts\b/);
  });

  test("runs the demo", async () => {
    const { stdout } = await mtcli(
      "demo",
      "data.samples=16",
      "data.evaluation_samples=2",
      "distill.training_tokens=2e3",
    );
    expect(stdout).toMatch(/Before: The government.*\S[\s\S]*After: The government/);
    expect(existsSync(join(project, "out/demo/report.html"))).toBe(true);
  });

  test("inspects a model", async () => {
    expect(JSON.parse((await mtcli("inspect", "model", "--json")).stdout)).toMatchObject({
      family: "llama",
      layers: 2,
    });
  });

  test("compresses on the native engine, with the kernel, presets and loader that the package must carry", async () => {
    const data = [`data.calibration=${writeText(join(project, "text.txt"))}`, "data.samples=4", "data.seq_len=32"];
    writeFileSync(join(project, "run.yaml"), "defaults: [{quantize: w8a16}]\nmodel: model\noutput: run\n");
    await mtcli("compress", "--config", "run.yaml", ...data, "export=[hf,onnx]", "fidelity.max_kl=0.01");
    const report = JSON.parse(readFileSync(join(project, "run/report.json"), "utf8"));
    expect(report).toMatchObject({ device: expect.stringContaining("(cpu)"), gate: { passed: true } });
    expect(existsSync(join(project, "run/hf/modeling_uneven.py"))).toBe(true);
  });

  test("a consumer type-checks, the declarations included, and runs", async () => {
    writeFileSync(join(project, "consumer.ts"), CONSUMER);
    const typeRoots = [join(repository, "node_modules/@types")];
    const compilerOptions = { strict: true, module: "nodenext", target: "es2023", types: ["node"], typeRoots };
    writeFileSync(join(project, "tsconfig.json"), JSON.stringify({ compilerOptions, files: ["consumer.ts"] }));
    await run(join(repository, "node_modules/.bin/tsc"));
    expect((await run(process.execPath, "consumer.js")).stdout).toBe("halve\n");
  });
});
