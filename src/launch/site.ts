/** Where a job runs, and what has to be there. */

import { isAbsolute, join, normalize, posix, relative, resolve, sep } from "node:path";
import { ConfigError } from "../core/errors.js";
import { expandHome } from "../core/paths.js";
import type { Ssh } from "./host.js";
import { findInstallation, type Installation, keyOf, MAIN_SCRIPT } from "./installation.js";
import { RECORDS } from "./record.js";
import { type Executor, executorOf, type Job, type Task } from "./settings.js";

export interface Site {
  executor: Executor;
  ssh: Ssh | null;
  /** Has a folder for each launch with this title. */
  titleFolder: string;
  /** The models that a container sees in /hf-local. */
  models?: string;
  /** What is copied over ssh, from the current folder. */
  copied: string[];
  /** This mtcli as the tasks see it, unless they are to use the one on their PATH. */
  mtcli?: { main: string; root?: string; installation?: Installation };
}

const localPath = (path: string): string => resolve(expandHome(path));

export const containerOf = ({ executor }: Pick<Site, "executor">, { slurm }: Task): string | undefined =>
  executor === "local" ? undefined : (slurm.container ?? undefined);

function sshOf({ tasks, settings: { user, identity, ssh_args } }: Job): Ssh | null {
  const [{ host, port }, ...others] = tasks.map(({ slurm }) => (slurm.local ? {} : slurm));
  if (others.some((other) => (other.host ?? null) !== (host ?? null)))
    throw new ConfigError("The tasks name different hosts. Give one, in the top-level slurm_config.host.");
  if (!host) return null;
  const options = { "-p": port, "-l": user, "-i": identity && localPath(identity) };
  const args = Object.entries(options).flatMap(([flag, value]) => (value ? [flag, String(value)] : []));
  return { host, args: [...args, ...ssh_args] };
}

/** A script comes with its whole top folder, as it may well read its neighbours. */
function copiedFor({ tasks, settings }: Job): string[] {
  const scripts = tasks.flatMap(({ script }) => (script && !isAbsolute(script) ? script : []));
  for (const path of [...scripts, ...settings.files]) {
    if (isAbsolute(path) || normalize(path).split(sep)[0] === "..")
      throw new ConfigError(`${path} cannot be copied: give a relative path inside the current folder.`);
  }
  return [...new Set([...scripts.map((path) => normalize(path).split(sep)[0]), ...settings.files.map(normalize)])];
}

export async function siteOf(job: Job): Promise<Site> {
  const { settings, tasks } = job;
  const executor = executorOf(settings);
  const ssh = executor === "slurm" ? sshOf(job) : null;
  const inherited = (name: string): string | undefined => (executor === "slurm" && process.env[name]) || undefined;
  const [jobDir, models] = [
    settings.job_dir ?? inherited("SLURM_JOB_DIR"),
    settings.hf_local ?? inherited("SLURM_HF_LOCAL"),
  ];
  const bare = tasks.find((task) => !containerOf({ executor }, task));
  if (executor === "docker" && bare)
    throw new ConfigError(`${bare.name} has no image for Docker. Give it with slurm_config.container=IMAGE.`);
  if (ssh && !jobDir?.startsWith("/"))
    throw new ConfigError(
      `Set job_dir or SLURM_JOB_DIR to the full path of a folder on ${ssh.host} that its nodes see.`,
    );

  const folder = ssh ? (jobDir as string) : localPath(jobDir ?? RECORDS);
  const site: Site = {
    executor,
    ssh,
    titleFolder: join(folder, settings.title),
    models: models && !ssh ? localPath(models) : models,
    copied: ssh ? copiedFor(job) : [],
  };
  if (settings.use_installed_mtcli) return site;
  if (!ssh && !tasks.some((task) => containerOf(site, task))) return { ...site, mtcli: { main: MAIN_SCRIPT } };
  const installation = await findInstallation();
  const root = ssh ? posix.join(folder, `mtcli-${await keyOf(installation)}`) : installation.root;
  return { ...site, mtcli: { main: join(root, relative(installation.root, MAIN_SCRIPT)), root, installation } };
}
