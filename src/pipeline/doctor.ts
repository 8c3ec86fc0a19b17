import { availableParallelism, totalmem } from "node:os";
import { floatsIn } from "../backends/backend.js";
import { DEVICES, type Device, openBackend } from "../backends/device.js";
import { productProbe } from "../backends/probe.js";
import { MtcliError } from "../core/errors.js";
import type { Monitor } from "../core/monitor.js";
import { VERSION } from "../core/version.js";

export type DeviceCheck = { device: Device } & (
  | { works: true; engine: string; gflops: number }
  | { works: false; reason: string }
);

export interface Checkup {
  mtcli_version: string;
  node: string;
  platform: string;
  cores: number;
  memory_bytes: number;
  devices: DeviceCheck[];
}

/** The size doubles until one product takes this long, so that a slow device does not hold the command up. */
const TIMING = { first: 64, last: 2048, ms: 60 };

async function checkDevice(device: Device, monitor: Monitor): Promise<DeviceCheck> {
  try {
    const backend = await openBackend(device, monitor);
    try {
      await backend.run(...productProbe(TIMING.first));
      for (let size = TIMING.first; ; size *= 2) {
        monitor.signal?.throwIfAborted();
        const [probe, start] = [productProbe(size), performance.now()];
        const { data } = floatsIn(await backend.run(...probe), "y");
        const ms = performance.now() - start;
        if (data.some((value) => value !== size / 4))
          return { device, works: false, reason: "It multiplies wrongly. Update its driver." };
        if (ms > TIMING.ms || size === TIMING.last)
          return { device, works: true, engine: backend.name, gflops: (2 * size ** 3) / ms / 1e6 };
      }
    } finally {
      await backend.close();
    }
  } catch (error) {
    if (!(error instanceof MtcliError)) throw error;
    return {
      device,
      works: false,
      reason: error.message
        .replace(/^device=\w+ cannot be used here \((.*?)\)\. /, "$1. ")
        .replace(/ Or use device=cpu.*/, ""),
    };
  }
}

/** Tries a matrix product on every device. */
export async function doctor(monitor: Monitor = {}): Promise<Checkup> {
  const devices: DeviceCheck[] = [];
  for (const device of DEVICES) devices.push(await checkDevice(device, monitor));
  const machine = {
    platform: `${process.platform} ${process.arch}`,
    cores: availableParallelism(),
    memory_bytes: totalmem(),
  };
  return { mtcli_version: VERSION, node: process.versions.node, ...machine, devices };
}
