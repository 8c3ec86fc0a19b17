import { spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { mkdir, rm, writeFile } from "node:fs/promises";
import { hostname } from "node:os";
import { dirname, isAbsolute, join, parse, resolve } from "node:path";
import { readConfigFile } from "../config/files.js";
import { parseOverride } from "../config/overrides.js";
import { InputError, messageOf, RunError, systemCode, UnsupportedError } from "../core/errors.js";
import { statIfThere } from "../core/files.js";
import { type Monitor, note, warn } from "../core/monitor.js";
import { VERSION } from "../core/version.js";
import { type Place, scratchOf } from "./containers.js";
import { lastLines, runOn, sendArchive, shellCommand, tryOn } from "./host.js";
import { PID_FILE } from "./jobs.js";
import { isTaskKey, readPipeline } from "./pipeline.js";
import { type LaunchRecord, RECORD_VERSION, RECORDS, writeRecord } from "./record.js";
import { MTCLI_SHIM, runsMtcli, START_SCRIPT, scriptsOf } from "./scripts.js";
import { executorOf, type Job } from "./settings.js";
import { quote, quoteAll } from "./shell.js";
import { containerOf, type Site, siteOf } from "./site.js";
import { SUBMITTED_FILE } from "./slurm.js";

/** A pipeline, or else an ordinary compress or sweep config. */
export async function readJob(file: string | undefined, overrides: readonly string[], monitor: Monitor): Promise<Job> {
  if (process.platform === "win32") throw new UnsupportedError("mtcli launch needs bash. On Windows, run it in WSL.");
  const { body } = file === undefined ? { body: {} } : await readConfigFile(file);
  const parsed = overrides.map(parseOverride);
  const stem = parse(file ?? "").name.replace(/[^\w.-]/g, "_");
  const name = /[a-z\d].{0,99}/i.exec(stem)?.[0] ?? "job";
  const wrapped = Object.keys(body).some(isTaskKey) && !("pipeline" in body) ? { pipeline: body } : body;
  if ("pipeline" in wrapped || parsed.some(({ path }) => path[0] === "pipeline"))
    return explained(await readPipeline(wrapped, parsed, name, monitor), monitor);
  // Loaded only here, as it brings all the modes with it.
  const { readCompression } = await import("./compression.js");
  return explained(await readCompression({ file, overrides }, name, monitor), monitor);
}

function explained(job: Job, monitor: Monitor): Job {
  const { settings, tasks } = job;
  const wantsMore = tasks.some(({ slurm }) => slurm._factory_ || slurm.container || slurm.array);
  if (executorOf(settings) === "local" && !settings.executor && (wantsMore || settings.slurm_config))
    note(
      monitor,
      "The tasks run on this machine, without slurm_config. For that, add executor=slurm or executor=docker.",
    );
  return job;
}

function placeOf({ settings: { title } }: Job, site: Site, epoch: number): Place {
  const id = `${title}_${epoch}`;
  const folder = join(site.titleFolder, id);
  return { ...site, id, title, folder, workdir: site.ssh ? join(folder, "code") : process.cwd() };
}

const now = (): number => Math.floor(Date.now() / 1000);

/** What is wrong with the files that the tasks need from this machine. */
async function missingFiles({ tasks }: Job, site: Site): Promise<string[]> {
  const scripts = tasks.flatMap((task) => {
    const isElsewhere = isAbsolute(task.script ?? "") && (site.ssh || containerOf(site, task));
    return task.script && !isElsewhere ? task.script : [];
  });
  const mounted = site.executor === "docker" && site.models ? [site.models] : [];
  const missing: string[] = [];
  for (const path of new Set([...scripts, ...site.copied, ...mounted])) {
    if (!(await statIfThere(path)))
      missing.push(`${path} does not exist. Check the path, which starts from the current folder.`);
  }
  return missing;
}

/** Every file that a launch would write, and how it would start. It runs and writes nothing. */
export async function describeLaunch(job: Job, monitor: Monitor): Promise<string> {
  const place = placeOf(job, await siteOf(job), now());
  const { files, secrets } = scriptsOf(job, place);
  for (const problem of await missingFiles(job, place)) warn(monitor, problem);
  const { ssh, folder, mtcli, copied } = place;
  const steps = [
    ...(ssh ? [`Through: ${quoteAll(shellCommand(ssh))}`] : []),
    ...(ssh && mtcli ? [`Copied once: mtcli, to ${mtcli.root}`] : []),
    ...(copied.length > 0 ? [`Copied: ${quoteAll(copied)}, to ${place.workdir}`] : []),
    ...(Object.keys(secrets).length > 0 ? [`In the environment: ${Object.keys(secrets).join(", ")}`] : []),
    `Run: bash ${quote(join(folder, START_SCRIPT))}`,
  ];
  const listing = Object.entries(files).map(([name, text]) => `==> ${join(folder, name)} <==\n${text}\n`);
  return `${listing.join("")}${steps.join("\n")}\n`;
}

async function requirePrograms(job: Job, site: Site): Promise<void> {
  const { executor, ssh } = site;
  if (executor === "local") return;
  const program = executor === "slurm" ? "sbatch" : "docker";
  if ((await tryOn(ssh, `command -v ${program}`)).status === 0) return;
  const other = executor === "slurm" && !ssh ? "name a login node in slurm_config.host" : "use executor=local";
  throw new InputError(
    `${job.name} needs ${program}, which is not on the PATH${ssh ? ` of ${ssh.host}` : ""}. Add it, or ${other}.`,
  );
}

/** False if it is there already. */
async function makeNew(folder: string): Promise<boolean> {
  try {
    await mkdir(dirname(folder), { recursive: true });
    return await mkdir(folder).then(
      () => true,
      (error) => (systemCode(error) === "EEXIST" ? false : Promise.reject(error)),
    );
  } catch (error) {
    throw new InputError(`Cannot make ${folder} (${messageOf(error)}). Launch from a folder that you can write to.`);
  }
}

/** Takes the first id that is free both here and on the host. */
async function reserve(job: Job, site: Site): Promise<{ place: Place; records: string }> {
  for (let epoch = now(); ; epoch++) {
    const place = placeOf(job, site, epoch);
    const records = resolve(RECORDS, place.title, place.id);
    if (!(await makeNew(records))) continue;
    if (!site.ssh && records === place.folder) return { place, records };
    const [parent, folder] = [site.titleFolder, place.folder].map(quote);
    let made = false;
    try {
      const script = `mkdir -p ${parent}; if [ ! -e ${folder} ]; then mkdir ${folder}; echo made; fi`;
      made = (await runOn(site.ssh, "make a folder in job_dir", script)) !== "";
    } finally {
      if (!made) await rm(records, { recursive: true });
    }
    if (made) return { place, records };
  }
}

const UNPACK = "tar -xf - --no-same-owner -C";

async function copyCode({ ssh, mtcli, copied, workdir }: Place, monitor: Monitor): Promise<void> {
  if (!ssh) return;
  if (mtcli?.installation && mtcli.root && (await tryOn(ssh, `test -d ${quote(mtcli.root)}`)).status !== 0) {
    note(monitor, `Copying mtcli to ${ssh.host}:${mtcli.root}`);
    const { root, paths } = mtcli.installation;
    const [whole, partial] = [mtcli.root, `${mtcli.root}.${randomUUID().slice(0, 8)}.partial`].map(quote);
    const unused = ["darwin", "win32"].map((system) => `--exclude=*/onnxruntime-node/bin/*/${system}`);
    const tarArgs = [...unused, "--exclude=*.map", "-C", root, ...paths.map((path) => `./${path}`)];
    const script = `mkdir ${partial}; ${UNPACK} ${partial} || { rm -rf ${partial}; exit 1; }`;
    await sendArchive(ssh, "copy mtcli", tarArgs, script);
    await runOn(ssh, "copy mtcli", `[ -d ${whole} ] || mv ${partial} ${whole}; rm -rf ${partial}`);
  }
  if (copied.length === 0) return;
  // A link's target is not on the host.
  const tarArgs = ["-h", "--exclude=.git", `--exclude=./${RECORDS}/*/*_[0-9]*`, ...copied.map((path) => `./${path}`)];
  await sendArchive(ssh, "copy the files", tarArgs, `mkdir -p ${quote(workdir)}; ${UNPACK} ${quote(workdir)}`);
}

async function submit({ ssh, folder }: Place, secrets: Record<string, string>): Promise<void> {
  const exports = Object.entries(secrets).map(([name, value]) => `export ${name}=${quote(value)}`);
  const { status, stderr } = await tryOn(ssh, [...exports, `bash ${quote(join(folder, START_SCRIPT))}`].join("\n"));
  if (status === 0) return;
  if (/unable to contact|timed out|configuration source/i.test(stderr))
    throw new RunError(`Slurm does not answer (${lastLines(stderr)}). Check the cluster with sinfo, and launch again.`);
  throw new InputError(
    `Slurm refused a job, so none runs (${lastLines(stderr)}). Mend slurm_config, and launch again.`,
  );
}

/** In a session of its own, so that it outlives this process and can be stopped as a whole. */
async function startHere({ folder }: Place, secrets: Record<string, string>): Promise<void> {
  const env = { ...process.env, ...secrets };
  const child = spawn("bash", [join(folder, START_SCRIPT)], { detached: true, stdio: "ignore", env });
  await once(child, "spawn");
  child.unref();
  await writeFile(join(folder, PID_FILE), `${child.pid}\n`);
}

function recordOf(job: Job, { id, executor, ssh, folder }: Place): LaunchRecord {
  return {
    experiment_id: id,
    job_name: job.name,
    allow_to_fail: job.allowToFail,
    note: job.note,
    format_version: RECORD_VERSION,
    mtcli_version: VERSION,
    executor,
    launched_on: hostname(),
    ssh,
    folder,
    tasks: job.tasks.map((task) => ({
      name: task.name,
      array: (executor === "slurm" && task.slurm.array) || null,
      allow_to_fail: task.allowToFail,
      runs_mtcli: runsMtcli(task),
    })),
  };
}

/** Starts the job's tasks, and returns without waiting for them. */
export async function launch(job: Job, monitor: Monitor): Promise<LaunchRecord> {
  const site = await siteOf(job);
  // For its checks alone: the launch has no folder yet.
  scriptsOf(job, placeOf(job, site, now()));
  const [missing] = await missingFiles(job, site);
  if (missing) throw new InputError(missing);
  await requirePrograms(job, site);
  if (!site.ssh && !job.tasks.some((task) => containerOf(site, task))) await job.check?.();

  const { place, records } = await reserve(job, site);
  const { ssh, folder } = place;
  const record = recordOf(job, place);
  try {
    const { files, secrets } = scriptsOf(job, place);
    await writeRecord(records, record);
    await copyCode(place, monitor);
    const script = [
      `cd ${quote(folder)}`,
      `mkdir -p ${quoteAll([dirname(MTCLI_SHIM), scratchOf(place), place.workdir])}`,
      ...Object.entries(files).map(([name, text]) => `printf %s ${quote(text)} > ${quote(name)}`),
      ...(MTCLI_SHIM in files ? [`chmod +x ${MTCLI_SHIM}`] : []),
    ];
    await runOn(ssh, "write the scripts", script.join("\n"));
    monitor.signal?.throwIfAborted();
    await (place.executor === "slurm" ? submit : startHere)(place, secrets);
    return record;
  } catch (error) {
    // Out of reach, the host may have submitted the jobs, and only the record leads to them.
    const removed = await tryOn(ssh, `ls ${quote(join(folder, SUBMITTED_FILE))} || rm -rf ${quote(folder)}`).catch(
      () => undefined,
    );
    if (removed?.stdout === "") await rm(records, { recursive: true, force: true });
    // Ctrl-C also ends tar, whose failure is then no news.
    if (removed?.stdout === "") monitor.signal?.throwIfAborted();
    throw error;
  }
}
