import type { SubBlockBuilder } from "./builder.js";
import type { Activation, FfnSpec } from "./specs.js";

const CLAMP = 7;

/** The layers of the FFN `module` that read its input. */
export function ffnReaders(module: string, activation: Activation | undefined): string[] {
  return (activation === "relu2" ? ["up_proj"] : ["gate_proj", "up_proj"]).map((layer) => `${module}.${layer}`);
}

/** From the outputs of `ffnReaders` to the input of the last layer. */
export function activate(g: SubBlockBuilder, activation: Activation | undefined, [first, up]: string[]): string {
  const times = (a: string, b: string | number): string => g.op("Mul", [a, typeof b === "number" ? g.float(b) : b]);
  const capped = (x: string): string => g.op("Min", [x, g.float(CLAMP)]);
  switch (activation) {
    case "relu2": {
      const positive = g.op("Max", [first, g.float(0)]);
      return times(positive, positive);
    }
    case "geglu": {
      // GELU's tanh form, by (1 + tanh z) / 2 = sigmoid 2z.
      const slope = Math.sqrt(8 / Math.PI);
      const inner = times(first, g.op("Add", [times(times(first, first), 0.044715 * slope), g.float(slope)]));
      return times(times(first, g.op("Sigmoid", [inner])), up);
    }
    case "clamped-swiglu": {
      const gate = capped(first);
      const linear = g.op("Add", [g.op("Max", [capped(up), g.float(-CLAMP)]), g.float(1)]);
      return times(times(gate, g.op("Sigmoid", [times(gate, 1.702)])), linear);
    }
    default:
      return times(g.silu(first), up);
  }
}

/** The first half of an FFN that every token goes through. */
export function ffnInner(
  g: SubBlockBuilder,
  module: string,
  { width, bias, activation }: Omit<FfnSpec, "kind">,
): string {
  const widths = Object.fromEntries(ffnReaders(module, activation).map((layer) => [layer, width]));
  return activate(g, activation, g.project(widths, bias));
}

export function ffn(g: SubBlockBuilder, spec: FfnSpec): void {
  g.close("mlp.down_proj", ffnInner(g, "mlp", spec), spec.width, spec.bias);
}
