import { execFile } from "node:child_process";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { beforeAll, describe, expect, test } from "vitest";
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

// npm clones the repository, so this tests the last commit and not the working tree.
describe.skipIf(!existsSync(join(repository, ".git")))("installed from a git URL", () => {
  let project: string;
  // Without what `npm run` sets, which would point npm back at this checkout.
  const inherited = Object.fromEntries(Object.entries(process.env).filter(([key]) => !/^npm_/.test(key)));
  const run = (command: string, ...args: string[]) =>
    promisify(execFile)(command, args, { cwd: project, env: { ...inherited, ONNXRUNTIME_NODE_INSTALL: "skip" } }).catch(
      (error) => Promise.reject(new Error(`${error.message}\n${error.stdout}`)),
    );
  const mtcli = (...args: string[]) => run(join(project, "node_modules/.bin/mtcli"), ...args);

  beforeAll(async () => {
    project = scratch();
    writeFileSync(join(project, "package.json"), JSON.stringify({ private: true, type: "module" }));
    await run("npm", "install", "--prefer-offline", "--no-audit", "--no-fund", `git+${pathToFileURL(repository)}`);
    const attention = { num_key_value_heads: 1 };
    await writeTinyModel(join(project, "model"), { config: { block_configs: [{ attention }, {}] } });
  });

  test("inspects a model", async () => {
    expect(JSON.parse((await mtcli("inspect", "model", "--json")).stdout)).toMatchObject({
      family: "llama",
      layers: 2,
    });
  });

  test("compresses on the native engine, with the kernel, presets and loader that the package must carry", async () => {
    const data = [`data.calibration=${writeText(join(project, "text.txt"))}`, "data.samples=4", "data.seq_len=32"];
    writeFileSync(join(project, "run.yaml"), "defaults: [{quantize: w8a16}]\nmodel: model\noutput: out\n");
    await mtcli("compress", "--config", "run.yaml", ...data, "export=[hf,onnx]", "fidelity.max_kl=0.01");
    const report = JSON.parse(readFileSync(join(project, "out/report.json"), "utf8"));
    expect(report).toMatchObject({ device: expect.stringContaining("(cpu)"), gate: { passed: true } });
    expect(existsSync(join(project, "out/hf/modeling_uneven.py"))).toBe(true);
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
