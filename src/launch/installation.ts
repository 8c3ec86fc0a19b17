/** The files of the mtcli that is running, so that a task elsewhere runs the same one. */
import { readFile, realpath } from "node:fs/promises";
import { basename, dirname, join, relative, sep } from "node:path";
import { fileURLToPath } from "node:url";
import { listFiles, statIfThere } from "../core/files.js";
import { hashOf } from "../core/hash.js";

const PACKAGE = join(fileURLToPath(import.meta.url), "..", "..", "..");

export const MAIN_SCRIPT = join(PACKAGE, "dist", "cli", "main.js");

export interface Installation {
  /** The folder that holds the package and all that it needs. */
  root: string;
  /** From `root`. */
  paths: string[];
  /** Of every package. */
  versions: string[];
}

interface Manifest {
  version: string;
  files: string[];
  dependencies?: object;
  optionalDependencies?: object;
}

const manifestOf = async (folder: string): Promise<Manifest> =>
  JSON.parse(await readFile(join(folder, "package.json"), "utf8"));

export const isWithin = (path: string, folder: string): boolean => relative(folder, path).split(sep)[0] !== "..";

/** As Node looks for it. */
async function findPackage(name: string, from: string): Promise<string | undefined> {
  const path = join(from, "node_modules", name);
  if (await statIfThere(join(path, "package.json"))) return path;
  return dirname(from) === from ? undefined : findPackage(name, dirname(from));
}

export async function findInstallation(): Promise<Installation> {
  const versions = new Map<string, string>();
  const links = new Set<string>();
  const visit = async (folder: string): Promise<void> => {
    if (versions.has(folder)) return;
    const { version, dependencies, optionalDependencies } = await manifestOf(folder);
    versions.set(folder, version);
    for (const name of Object.keys({ ...dependencies, ...optionalDependencies })) {
      const found = await findPackage(name, folder);
      if (!found) continue;
      links.add(found);
      await visit(await realpath(found));
    }
  };
  await visit(PACKAGE);

  const packages = [...new Set([...versions.keys(), ...links])].filter((folder) => folder !== PACKAGE);
  const outermost = packages.filter((path) => !packages.some((other) => path.startsWith(other + sep)));
  let root = PACKAGE;
  while (!outermost.every((path) => isWithin(path, root)) || basename(root) === "node_modules") root = dirname(root);
  const own = ["package.json", ...(await manifestOf(PACKAGE)).files].map((name) => join(PACKAGE, name));
  const paths = [...own, ...outermost].map((path) => relative(root, path));
  return { root, paths, versions: [...versions.values()] };
}

/** Changes with the code. */
export async function keyOf({ paths, versions }: Installation): Promise<string> {
  const names = (await listFiles(join(PACKAGE, "dist"))).filter((name) => !name.endsWith(".d.ts"));
  const code: string[] = [];
  for (const name of names) code.push(await readFile(join(PACKAGE, "dist", name), "latin1"));
  return hashOf([paths, versions, names, code]).slice(0, 12);
}
