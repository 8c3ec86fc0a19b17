import { ConfigError, InputError } from "../core/errors.js";
import { nearest } from "../core/suggest.js";
import { bypass } from "./bypass/mode.js";
import { networkBypass } from "./bypass/network.js";
import { distill } from "./distill/mode.js";
import { networkDistill } from "./distill/network.js";
import { fastnas } from "./fastnas/mode.js";
import { forKinds } from "./kinds.js";
import type { Mode } from "./mode.js";
import { prune } from "./prune/mode.js";
import { puzzletron } from "./puzzletron/mode.js";
import { quantize } from "./quantize/mode.js";
import { networkQuantize } from "./quantize/network/mode.js";
import { sparsify } from "./sparsify/mode.js";
import { speculative } from "./speculative/mode.js";
import { rotate } from "./transform/rotate.js";
import { smooth } from "./transform/smooth.js";

const modes = new Map<string, Mode>();

/** The top-level config keys, which a mode's section would collide with. */
const RESERVED = [
  "defaults",
  "model",
  "adapter",
  "teacher",
  "output",
  "device",
  "seed",
  "memory_budget",
  "data",
  "modes",
  "export",
  "stock_architecture",
  "onnx_products",
  "fidelity",
  "sweep",
];

/** Makes a mode available to `modes: [...]` in this process. */
export function registerMode<Config, State>(mode: Mode<Config, State>): void {
  const { name } = mode;
  if (typeof name !== "string" || !/^[a-z][\w-]*$/i.test(name)) {
    throw new InputError(
      `A mode cannot be named ${JSON.stringify(name)}. Start with a letter; use letters, digits, _ and -.`,
    );
  }
  if (modes.has(name) || RESERVED.includes(name))
    throw new InputError(`The name ${name} is taken. Give the mode another.`);
  if (typeof mode.apply !== "function") throw new InputError(`The mode ${name} has no apply function. Give it one.`);
  modes.set(name, mode);
}

export function registeredModes(): Mode[] {
  return [...modes.values()];
}

export function modeNamed(name: string): Mode {
  const mode = modes.get(name);
  if (mode) return mode;
  const names = [...modes.keys()];
  throw new ConfigError(
    `There is no mode named ${name}. Did you mean ${nearest(name, names)}? The modes are ${names.join(", ")}; ` +
      "registerMode() adds your own.",
  );
}

/** Refuses an order that some mode does not allow. Modes in `applied` that are not registered here allow anything. */
export function checkOrder(applied: readonly string[], next: readonly string[]): void {
  const all = [...applied, ...next];
  for (let later = applied.length; later < all.length; later++) {
    for (const [earlier, name] of all.slice(0, later).entries()) {
      const { notFollowedBy = [], onlyFollowedBy, last } = modes.get(name) ?? {};
      const barred = notFollowedBy.includes(all[later]) || (last && earlier >= applied.length);
      if (!barred && (onlyFollowedBy?.includes(all[later]) ?? true)) continue;
      const remedy =
        earlier < applied.length
          ? `This model has been through ${name} already: start from the one that it was made from.`
          : name === all[later]
            ? "List it once."
            : `Put ${all[later]} first, or leave one of them out.`;
      throw new ConfigError(`The mode ${all[later]} cannot come after ${name}. ${remedy}`);
    }
  }
}

const BUILT_IN = [
  forKinds({ language: prune, instead: "fastnas" }),
  forKinds({ language: quantize, network: networkQuantize }),
  forKinds({ language: bypass, network: networkBypass }),
  forKinds({ language: distill, network: networkDistill }),
  forKinds({ language: puzzletron, instead: "fastnas" }),
  forKinds({ language: smooth, instead: "quantize" }),
  forKinds({ language: rotate, instead: "quantize" }),
  forKinds({ language: sparsify, instead: "fastnas" }),
  forKinds({ language: speculative, instead: "quantize or fastnas to make it faster" }),
  forKinds({ network: fastnas, instead: "prune or puzzletron" }),
];
for (const mode of BUILT_IN) registerMode(mode);
