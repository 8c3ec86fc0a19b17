/** The options that put a task in a container: Docker's, and those that the Pyxis plug-in adds to srun. */
import { join } from "node:path";
import { ConfigError } from "../core/errors.js";
import { isWithin } from "./installation.js";
import type { Task } from "./settings.js";
import type { Site } from "./site.js";

export const SCRATCH_MOUNT = "/scratchspace";

/** One launch at a site. */
export interface Place extends Site {
  id: string;
  title: string;
  /** Holds its scripts and logs. */
  folder: string;
  /** Where its tasks start. */
  workdir: string;
}

export const scratchOf = ({ folder }: Place): string => join(folder, "scratch");

export const containerName = (id: string, task: string): string => `${id}-${task}`;

/** As SOURCE:TARGET. The job's own folders keep their paths, so that a script is the same inside and outside. */
function mountsOf(place: Place, { slurm }: Task, separators: RegExp): string[] {
  const { folder, workdir, mtcli, models } = place;
  const own = [
    [scratchOf(place), SCRATCH_MOUNT],
    [place.titleFolder, `/${place.title}`],
    ...(models ? [[models, "/hf-local"]] : []),
    ...(isWithin(workdir, folder) ? [] : [[workdir, workdir]]),
    ...(isWithin(folder, workdir) ? [] : [[folder, folder]]),
    ...(mtcli?.root && !isWithin(mtcli.root, workdir) ? [[mtcli.root, mtcli.root, "ro"]] : []),
  ];
  const all = [...own, ...(slurm.container_mounts ?? []).map((mount) => mount.split(":"))];
  const unfit = all.flatMap((mount) => mount.slice(0, 2)).find((path) => separators.test(path));
  if (unfit)
    throw new ConfigError(`${unfit} cannot be mounted, as it has a "${separators.exec(unfit)}". Use another folder.`);
  return [...new Map(all.map((mount) => [mount[1], mount.join(":")])).values()];
}

export function pyxisOptions(place: Place, task: Task): string[] {
  return [
    `--container-image=${task.slurm.container}`,
    `--container-mounts=${mountsOf(place, task, /[:,]/).join(",")}`,
    `--container-workdir=${place.workdir}`,
  ];
}

/** The arguments of bash come after it. `variables` keep the values that they have outside. */
export function dockerCommand(place: Place, task: Task, variables: readonly string[]): string[] {
  const { container, gpus_per_node, docker_args } = task.slurm;
  return [
    ...["docker", "run", "--rm", "--init", `--name=${containerName(place.id, task.name)}`, "--ipc=host"],
    ...(process.getuid ? [`--user=${process.getuid()}:${process.getgid?.()}`] : []),
    ...(gpus_per_node ? ["--runtime=nvidia", "--gpus=all"] : []),
    ...variables.map((name) => `--env=${name}`),
    ...mountsOf(place, task, /:/).map((mount) => `--volume=${mount}`),
    ...[`--workdir=${place.workdir}`, "--entrypoint=bash", ...(docker_args ?? []), container as string],
  ];
}
