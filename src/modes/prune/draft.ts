import { floatsIn, type Values } from "../../backends/backend.js";
import { closingSite, makeSubBlock, type Site, type SubBlock, type SubBlockSpec } from "../../model/sub-block.js";
import { floatDTypeOf, weightOf } from "../../model/weight.js";
import type { Loaded } from "../../runtime/flow.js";
import { narrow, widen } from "../../tensor/float-formats.js";
import { takeColumns, takeRows } from "../../tensor/layout.js";
import { type Floats, floats } from "../../tensor/tensor.js";
import { inputsOf } from "./chooser.js";
import { streamNormOf } from "./survey.js";

/** A sub-block while it is being cut: its sizes so far, and its weights in float32. */
export class Draft {
  spec: SubBlockSpec;
  /** The layers that read the normalized stream (q, k and v, or gate and up), and the one that adds to the stream. */
  readonly readers: readonly string[];
  readonly writer: string;
  private readonly values: Record<string, Floats>;

  constructor(
    private readonly source: SubBlock,
    private readonly original: Values,
  ) {
    this.spec = source.spec;
    this.readers = source.sites[0].layers;
    this.writer = closingSite(source).layers[0];
    this.values = { ...original } as Record<string, Floats>;
  }

  weightOf(layer: string): Floats {
    return floatsIn(this.values, `${layer}.weight`);
  }

  /** Rounds to the stored type at once, so that what comes later is fitted to the weights as they will be saved. */
  set(name: string, tensor: Floats): void {
    this.values[name] = widen(narrow(tensor, floatDTypeOf(this.source.weights[name])));
  }

  /** Changes a layer's weight and, if it has one, its bias. Both have the layer's outputs on their first axis. */
  changeOutputs(layer: string, change: (tensor: Floats, name: string) => Floats): void {
    for (const name of [`${layer}.weight`, `${layer}.bias`])
      if (this.values[name]) this.set(name, change(this.values[name], name));
  }

  /** Keeps these inputs of the writer, in this order, and with them the FFN channels or query heads that feed them. */
  keepInner(inputs: readonly number[]): void {
    const { spec } = this;
    for (const layer of spec.kind === "attention" ? this.readers.slice(0, 1) : this.readers) {
      this.changeOutputs(layer, (tensor) => takeRows(tensor, inputs));
    }
    this.set(`${this.writer}.weight`, takeColumns(this.weightOf(this.writer), inputs));
    if (spec.kind === "attention") this.spec = { ...spec, heads: inputs.length / spec.headDim };
    else if (spec.kind === "ffn") this.spec = { ...spec, width: inputs.length };
  }

  /** New KV head i is the mean of the old heads `sources[i]`. */
  setKvHeads(sources: readonly (readonly number[])[]): void {
    const { spec } = this;
    if (spec.kind !== "attention") return;
    const members = sources[0].map((_, k) =>
      inputsOf(
        sources.map((heads) => heads[k]),
        spec.headDim,
      ),
    );
    for (const layer of this.readers.slice(1)) {
      this.changeOutputs(layer, (tensor) => {
        const picks = members.map((rows) => takeRows(tensor, rows));
        return floats(
          picks[0].shape,
          picks[0].data.map((_, i) => picks.reduce((sum, { data }) => sum + data[i], 0) / picks.length),
        );
      });
    }
    this.spec = { ...spec, kvHeads: sources.length };
  }

  /** Keeps these channels of the residual stream. `energy` is as the survey gives it. */
  keepChannels(channels: readonly number[], energy: readonly number[]): void {
    const norm = streamNormOf(this.source);
    this.set(norm, narrowNorm(this.values[norm], channels, energy));
    for (const layer of this.readers) this.set(`${layer}.weight`, takeColumns(this.weightOf(layer), channels));
    this.changeOutputs(this.writer, (tensor) => takeRows(tensor, channels));
    this.spec = { ...this.spec, hiddenSize: channels.length };
  }

  /** Weights that did not change stay the very ones that they were. */
  build(): SubBlock {
    const { weights } = this.source;
    return makeSubBlock(this.spec, (name) =>
      this.values[name] === this.original[name]
        ? weights[name]
        : weightOf(narrow(this.values[name], floatDTypeOf(weights[name]))),
    );
  }

  /** Where the writer reads. */
  closingSite(): Site {
    return closingSite(this.source);
  }

  /** For a stream to run as it is now. */
  loaded(): Loaded {
    return { graph: makeSubBlock(this.spec, (name) => this.source.weights[name]).graph, weights: { ...this.values } };
  }
}

/** A norm over fewer channels divides by another root mean square. The gain undoes that, on average. */
export function narrowNorm(gains: Floats, channels: readonly number[], energy: readonly number[]): Floats {
  const ratio = Math.sqrt(channels.reduce((sum, channel) => sum + energy[channel], 0) / channels.length);
  return floats(
    [channels.length],
    Float32Array.from(channels, (channel) => gains.data[channel] * ratio),
  );
}
