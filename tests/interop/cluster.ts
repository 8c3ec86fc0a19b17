/** A one-machine Slurm and an sshd, on loopback, with all their files in one folder. It needs root. */
import { type ChildProcess, execFileSync, spawn, spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { existsSync, mkdirSync, openSync, readFileSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { dirname, join } from "node:path";
import { vi } from "vitest";

const DAEMONS = ["munged", "slurmctld", "slurmd", "sshd"];
const pathOf = (daemon: string): string => `/usr/sbin/${daemon}`;

export const hasCluster = process.getuid?.() === 0 && DAEMONS.every((daemon) => existsSync(pathOf(daemon)));

async function freePorts(count: number): Promise<number[]> {
  const servers = Array.from({ length: count }, () => createServer().listen(0, "127.0.0.1"));
  await Promise.all(servers.map((server) => once(server, "listening")));
  const ports = servers.map((server) => (server.address() as AddressInfo).port);
  await Promise.all(servers.map((server) => once(server.close(), "close")));
  return ports;
}

export function slurm(program: string, ...args: string[]): string {
  return execFileSync(program, args, { encoding: "utf8", stdio: "pipe" }).trim();
}

/** Points this process's Slurm commands at the cluster, and gives the launcher's keys for reaching it over ssh. */
export async function startCluster(folder: string) {
  if (!hasCluster)
    throw new Error(`This test needs root, and ${DAEMONS.map(pathOf).join(", ")}. See docs/development.md.`);
  const at = (name: string): string => join(folder, name);
  const write = (name: string, lines: readonly string[]): string => {
    writeFileSync(at(name), `${lines.join("\n")}\n`);
    return at(name);
  };
  const [controllerPort, nodePort, sshPort] = await freePorts(3);
  // sshd insists on the last, which only its service would make.
  for (const path of [at("state"), at("spool"), "/run/sshd"]) mkdirSync(path, { recursive: true });
  writeFileSync(at("munge.key"), randomBytes(128), { mode: 0o600 });
  process.env.SLURM_CONF = write("slurm.conf", [
    "ClusterName=test",
    "SlurmctldHost=localhost(127.0.0.1)",
    "CommunicationParameters=NoCtldInAddrAny,NoInAddrAny",
    `SlurmctldPort=${controllerPort}`,
    `SlurmdPort=${nodePort}`,
    "SlurmUser=root",
    // A job that is requeued waits until its old credential has expired.
    `AuthInfo=socket=${at("munge.sock")},cred_expire=5`,
    `StateSaveLocation=${at("state")}`,
    `SlurmdSpoolDir=${at("spool")}`,
    `SlurmctldPidFile=${at("slurmctld.pid")}`,
    `SlurmdPidFile=${at("slurmd.pid")}`,
    "ProctrackType=proctrack/linuxproc",
    "TaskPlugin=task/none",
    "MpiDefault=none",
    "MailProg=/bin/true",
    "SelectType=select/cons_tres",
    "SelectTypeParameters=CR_CPU",
    "SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0",
    "SlurmdParameters=config_overrides",
    "NodeName=localhost NodeAddr=127.0.0.1 CPUs=2",
    "PartitionName=batch Nodes=ALL Default=YES State=UP",
  ]);
  for (const key of ["host_key", "user_key"])
    execFileSync("ssh-keygen", ["-q", "-t", "ed25519", "-N", "", "-f", at(key)]);
  const home = at("home");
  mkdirSync(home);
  write("home/.bash_profile", ["echo Welcome to the cluster", `PATH=${dirname(process.execPath)}:$PATH`]);
  const sshdConfig = write("sshd_config", [
    `ListenAddress 127.0.0.1:${sshPort}`,
    `HostKey ${at("host_key")}`,
    `AuthorizedKeysFile ${at("user_key.pub")}`,
    "AuthenticationMethods publickey",
    "PidFile none",
    "StrictModes no",
    `SetEnv SLURM_CONF=${process.env.SLURM_CONF} HOME=${home}`,
  ]);
  const knownHosts = write("known_hosts", [`[127.0.0.1]:${sshPort} ${readFileSync(at("host_key.pub"), "utf8")}`]);
  const ssh_args = [
    "-F",
    write("ssh_config", [`UserKnownHostsFile ${knownHosts}`, "IdentitiesOnly yes", "IdentityAgent none"]),
  ];

  const children: ChildProcess[] = [];
  const stop = async (): Promise<void> => {
    spawnSync("scancel", ["--partition=batch"], { timeout: 10_000 });
    for (const child of children.reverse()) if (child.exitCode === null && child.kill()) await once(child, "exit");
  };
  const start = async (daemon: string, args: string[], isReady: (log: string) => boolean): Promise<void> => {
    const log = openSync(at(`${daemon}.log`), "a");
    children.push(spawn(pathOf(daemon), args, { cwd: folder, stdio: ["ignore", log, log] }));
    const said = (): string => readFileSync(at(`${daemon}.log`), "utf8");
    await vi
      .waitUntil(() => isReady(said()), { timeout: 60_000, interval: 100 })
      .catch(async () => {
        await stop();
        throw new Error(`${daemon} did not start:\n${said()}`);
      });
  };
  const mungeFiles = ["socket=munge.sock", "key-file=munge.key", "pid-file=munge.pid", "seed-file=munge.seed"];
  const mungeArgs = mungeFiles.map((pair) => `--${pair.replace("=", `=${folder}/`)}`);
  await start("munged", ["-F", "-f", ...mungeArgs], () => existsSync(at("munge.sock")));
  await start("sshd", ["-D", "-e", "-f", sshdConfig], (log) => log.includes("listening"));
  await start("slurmctld", ["-D"], (log) => log.includes("Running as primary"));
  await start("slurmd", ["-D", "-N", "localhost"], () => slurm("sinfo", "--noheader", "--format=%T") === "idle");
  return { stop, ssh: { slurm_config: { host: "127.0.0.1", port: sshPort }, identity: at("user_key"), ssh_args } };
}
