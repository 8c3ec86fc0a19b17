import { floatsIn, type Values } from "../../backends/backend.js";
import {
  closingSite,
  type MoeSpec,
  makeSubBlock,
  type Site,
  type SubBlock,
  type SubBlockSpec,
} from "../../model/sub-block.js";
import { SINKS } from "../../model/sub-blocks/attention.js";
import { streamScale } from "../../model/sub-blocks/builder.js";
import { ffnReaders } from "../../model/sub-blocks/ffn.js";
import { expertModule, ROUTER } from "../../model/sub-blocks/moe.js";
import { floatDTypeOf, weightOf } from "../../model/weight.js";
import type { Loaded } from "../../runtime/flow.js";
import { narrow, widen } from "../../tensor/float-formats.js";
import { takeColumns, takeRows } from "../../tensor/layout.js";
import { type Floats, floats } from "../../tensor/tensor.js";
import { inputsOf } from "./chooser.js";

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
    this.readers = source.ports.readers;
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
    if (spec.kind === "attention" && spec.sinks) {
      const heads = inputs.filter((input) => input % spec.headDim === 0).map((input) => input / spec.headDim);
      this.set(SINKS, takeRows(this.values[SINKS], heads));
    }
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
    const { norm, postNorm, writers } = this.source.ports;
    this.set(norm.weight, narrowNorm(this.values[norm.weight], norm.offset, channels, energy));
    for (const layer of this.readers) this.set(`${layer}.weight`, takeColumns(this.weightOf(layer), channels));
    for (const writer of writers) this.changeOutputs(writer, (tensor) => takeRows(tensor, channels));
    if (postNorm) this.set(postNorm.weight, takeRows(this.values[postNorm.weight], channels));
    const before = streamScale(this.spec);
    this.spec = { ...this.spec, hiddenSize: channels.length };
    // A scaled embedding shrinks with the hidden size, and what is added to it must shrink alike.
    this.scalePostNorm(() => streamScale(this.spec) / before);
  }

  /** Multiplies the gains of the norm after the writer, if there is one. */
  scalePostNorm(factor: (channel: number) => number): void {
    const { postNorm } = this.source.ports;
    if (!postNorm) return;
    const [{ weight, offset }, { shape, data }] = [postNorm, this.values[postNorm.weight]];
    this.set(
      weight,
      floats(
        shape,
        data.map((value, channel) => (value + offset) * factor(channel) - offset),
      ),
    );
  }

  /** Keeps these experts, rising, with their rows of the router, and numbers them anew. */
  keepExperts(kept: readonly number[]): void {
    const before = { ...this.values };
    for (const [name, tensor] of Object.entries(before))
      if (name.startsWith(`${ROUTER}.`)) this.set(name, takeRows(tensor, kept));
    for (const [index, expert] of kept.entries()) {
      const [from, to] = [expert, index].map((own) => `${expertModule(own)}.`);
      for (const name of Object.keys(before))
        if (name.startsWith(from)) this.values[name.replace(from, to)] = before[name];
    }
    this.spec = { ...(this.spec as MoeSpec), experts: kept.length };
  }

  /** Keeps these channels of one expert. The spec's width is the caller's to change, once all are done. */
  narrowExpert(index: number, inputs: readonly number[], writer: Floats): void {
    for (const layer of ffnReaders(expertModule(index), (this.spec as MoeSpec).activation))
      this.changeOutputs(layer, (tensor) => takeRows(tensor, inputs));
    this.set(`${expertModule(index)}.down_proj.weight`, writer);
  }

  /** Weights that did not change stay the very ones that they were, also in an expert that has a new number. */
  build(): SubBlock {
    const { weights } = this.source;
    const unchanged = new Map(Object.entries(this.original).map(([name, tensor]) => [tensor, weights[name]]));
    return makeSubBlock(
      this.spec,
      (name) => unchanged.get(this.values[name]) ?? weightOf(narrow(this.values[name], floatDTypeOf(weights[name]))),
    );
  }

  /** Where the writer reads. */
  closingSite(): Site {
    return closingSite(this.source);
  }

  /** As they are now. */
  sites(): readonly Site[] {
    return this.shaped().sites;
  }

  /** For a stream to run as it is now. */
  loaded(): Loaded {
    return { graph: this.shaped().graph, weights: { ...this.values } };
  }

  private shaped(): SubBlock {
    return makeSubBlock(this.spec, (name) => this.source.weights[name]);
  }
}

/** A norm over fewer channels divides by another root mean square. The gain undoes that, on average. */
export function narrowNorm(
  gains: Floats,
  offset: number,
  channels: readonly number[],
  energy: readonly number[],
): Floats {
  const ratio = Math.sqrt(channels.reduce((sum, channel) => sum + energy[channel], 0) / channels.length);
  return floats(
    [channels.length],
    Float32Array.from(channels, (channel) => (gains.data[channel] + offset) * ratio - offset),
  );
}
