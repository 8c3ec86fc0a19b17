/** For each operator: how channels pass through it. A rule is called when an input is traced, and gives false to give up. */
import { axisOf, constantInts, intAttribute, type Node } from "../../graph/graph.js";
import { permutationOf, reducedAxes } from "../../graph/shapes.js";
import type { Wiring } from "../../model/network.js";
import { type Layer, layersOf } from "../../model/network-layers.js";
import { elementCount } from "../../tensor/tensor.js";
import { type Count, type Patch, type Trace, Tracer } from "./tracer.js";

/** `trace` is that of the input `from`, the first that has one. */
type Rule = (t: Tracer, node: Node, trace: Trace, from: string) => boolean;

function give(t: Tracer, node: Node, trace: Trace): true {
  for (const name of node.outputs) if (name) t.traces.set(name, trace);
  return true;
}

/** For an operator whose other inputs only say what to do. */
const onFirst =
  (rule: Rule): Rule =>
  (t, node, trace, from) =>
    !node.inputs.slice(1).some((name) => t.traces.has(name)) && rule(t, node, trace, from);

const same: Rule = onFirst((t, node, trace) => give(t, node, trace));
const pooling = onFirst((t, node, trace) => trace.axis === 1 && !node.outputs[1] && give(t, node, trace));

const axisIn = (t: Tracer, node: Node, otherwise: number): number =>
  axisOf(intAttribute(node, "axis", otherwise), t.shape(node.inputs[0]).length);

/** Ties each of `names` that is not broadcast along the traced axis. */
function tieAll(t: Tracer, node: Node, names: readonly string[], fromEnd: number, ids: readonly number[]): void {
  for (const name of names.filter(Boolean)) {
    const axis = t.shape(name).length - fromEnd;
    if (t.shape(name)[axis] === ids.length) t.tie(name, axis, ids, node);
    else t.freeze(t.traces.get(name)?.ids, `are broadcast in ${node.name || node.op}`);
  }
}

const broadcasting: Rule = (t, node) => {
  const shape = t.shape(node.outputs[0]);
  for (const name of node.inputs) {
    const trace = t.traces.get(name);
    const fromEnd = t.shape(name).length - (trace?.axis ?? 0);
    if (!trace || shape.at(-fromEnd) !== trace.ids.length) continue;
    tieAll(t, node, node.inputs, fromEnd, trace.ids);
    return give(t, node, { axis: shape.length - fromEnd, ids: trace.ids });
  }
  return false;
};

/** Whether an entry of a list of sizes is −1, also where the list is put together while the graph runs. */
function isInferred(t: Tracer, sizes: string, index: number): boolean {
  const source = t.graph.nodes.find(({ outputs }) => outputs[0] === sizes);
  const pieces = source?.op === "Concat" ? source.inputs : [sizes];
  return (
    pieces.flatMap((name) => constantInts(t.graph, name) ?? new Array(elementCount(t.shape(name))).fill(1))[index] ===
    -1
  );
}

/** One entry of the input that lists the output's sizes follows the channels. */
function patchSize(t: Tracer, node: Node, input: number, index: number, ids: readonly number[]): void {
  if (isInferred(t, node.inputs[input], index)) return;
  const sizes = constantInts(t.graph, node.inputs[input]);
  t.patches.set(
    node,
    (count): Patch =>
      sizes ? { ints: { [input]: sizes.with(index, count(ids)) } } : { entry: { input, index, size: count(ids) } },
  );
}

/** The channels may be merged with the axes beside them, but not split over several. */
const reshaping = onFirst((t, node, { axis, ids }, from) => {
  if (node.op === "Squeeze" && !node.inputs[1]) return false;
  const [before, after] = [t.shape(from), t.shape(node.outputs[0])];
  const inner = elementCount(before.slice(axis + 1));
  const holds = (size: number, own: number): boolean => {
    const rest = elementCount(after.slice(own + 1));
    return inner % rest === 0 && size % (ids.length * (inner / rest)) === 0;
  };
  const to = after.findIndex(holds);
  if (to < 0) return false;
  const run = inner / elementCount(after.slice(to + 1));
  const merged = Array.from({ length: after[to] }, (_, i) => ids[Math.floor(i / run) % ids.length]);
  if (node.op === "Reshape") patchSize(t, node, 1, to, merged);
  return give(t, node, { axis: to, ids: merged });
});

const expand = onFirst((t, node, { axis, ids }, from) => {
  const [shape, fromEnd] = [t.shape(node.outputs[0]), t.shape(from).length - axis];
  const index = elementCount(t.shape(node.inputs[1])) - fromEnd;
  if (index >= 0) patchSize(t, node, 1, index, ids);
  return shape.at(-fromEnd) === ids.length && give(t, node, { axis: shape.length - fromEnd, ids });
});

const resize = onFirst((t, node, trace, from) => {
  const { axes } = node.attributes;
  const index = Array.isArray(axes)
    ? axes.map((own) => axisOf(own, t.shape(from).length)).indexOf(trace.axis)
    : trace.axis;
  if (node.inputs[3] && index >= 0) patchSize(t, node, 3, index, trace.ids);
  return t.shape(node.outputs[0])[trace.axis] === trace.ids.length && give(t, node, trace);
});

const reduce = onFirst((t, node, { axis, ids }, from) => {
  const axes = reducedAxes(t.shape(from).length, constantInts(t.graph, node.inputs[1]));
  const gone = intAttribute(node, "keepdims", 1) ? 0 : axes.filter((own) => own < axis).length;
  return !axes.includes(axis) && give(t, node, { axis: axis - gone, ids });
});

const concat: Rule = (t, node, { axis, ids }) => {
  if (axisIn(t, node, 0) === axis)
    return give(t, node, { axis, ids: node.inputs.flatMap((name) => t.idsOn(name, axis, node)) });
  for (const name of node.inputs) t.tie(name, axis, ids, node);
  return give(t, node, { axis, ids });
};

const split = onFirst((t, node, { axis, ids }) => {
  if (axisIn(t, node, 0) !== axis) return give(t, node, { axis, ids });
  const rest = [...ids];
  const pieces = node.outputs.map((name) => rest.splice(0, t.shape(name)[axis]));
  for (const [i, name] of node.outputs.entries()) t.traces.set(name, { axis, ids: pieces[i] });
  t.patches.set(node, (count) => ({ ints: { 1: pieces.map(count) }, attributes: { axis } }));
  return true;
});

/** The place of the traced axis in an input that lists axes; −1 if it is not there, and undefined if the list is not known. */
function placeAmong(t: Tracer, node: Node, input: number, axis: number, count: number): number | undefined {
  if (!node.inputs[input]) return axis < count ? axis : -1;
  return constantInts(t.graph, node.inputs[input])
    ?.map((own) => axisOf(own, t.shape(node.inputs[0]).length))
    .indexOf(axis);
}

const slice = onFirst((t, node, { axis, ids }) => {
  const place = placeAmong(t, node, 3, axis, elementCount(t.shape(node.inputs[1])));
  if (place === -1) return give(t, node, { axis, ids });
  const [starts, ends, steps] = [1, 2, 4].map((input) => {
    // A bound on the channels alone, as PyTorch's chunk works it out, is the same in every run.
    const seen = t.graph.integers?.get(node.inputs[input]);
    return constantInts(t.graph, node.inputs[input]) ?? (seen === undefined ? undefined : [seen]);
  });
  if (place === undefined || !starts || !ends || (node.inputs[4] && steps?.[place] !== 1)) return false;
  const upTo = (bounds: number[], count: Count): number[] => bounds.with(place, count(ids.slice(0, bounds[place])));
  t.patches.set(node, (count) => ({ ints: { 1: upTo(starts, count), 2: upTo(ends, count) } }));
  return give(t, node, { axis, ids: ids.slice(starts[place], ends[place]) });
});

/** Added channels are channels like any other: a ResNet's shortcut pads, and a layer's outputs are then added to them. */
const pad = onFirst((t, node, { axis, ids }, from) => {
  const pads = constantInts(t.graph, node.inputs[1]);
  const place = placeAmong(t, node, 3, axis, t.shape(from).length);
  if (!pads || place === undefined) return false;
  const places = [place, place + pads.length / 2];
  if (place === -1 || places.every((own) => pads[own] === 0)) return give(t, node, { axis, ids });
  if ((node.attributes.mode ?? "constant") !== "constant" || places.some((own) => pads[own] < 0)) return false;
  const [before, after] = places.map((own) => t.fresh(pads[own]));
  t.patches.set(node, (count) => ({ ints: { 1: pads.with(places[0], count(before)).with(places[1], count(after)) } }));
  return give(t, node, { axis, ids: [...before, ...ids, ...after] });
});

const gather = onFirst((t, node, { axis, ids }) => {
  const own = axisIn(t, node, 0);
  return own !== axis && give(t, node, { axis: own < axis ? axis + t.shape(node.inputs[1]).length - 1 : axis, ids });
});

/** A group norm loses whole groups, which leaves the others' statistics as they were. */
const channelNorm = onFirst((t, node, trace) => {
  const { axis, ids } = trace;
  if (axis !== 1) return false;
  for (const name of node.inputs.slice(1)) t.tie(name, 0, ids, node);
  if (node.op === "GroupNormalization") {
    const size = ids.length / intAttribute(node, "num_groups");
    t.join(
      ids,
      ids.map((_, i) => ids[i - (i % size)]),
    );
    t.patches.set(node, (count) => ({ attributes: { ...node.attributes, num_groups: count(ids) / size } }));
  }
  t.members.push({ node, name: node.name || node.inputs[1], ids });
  return give(t, node, trace);
});

/** Over fewer channels its statistics are others, which the refit then makes up for. */
const layerNorm = onFirst((t, node, trace, from) => {
  if (node.outputs.length > 1) return false;
  tieAll(t, node, node.inputs.slice(1), t.shape(from).length - trace.axis, trace.ids);
  t.members.push({ node, name: node.name || node.inputs[1], ids: trace.ids });
  return give(t, node, trace);
});

/** It goes on giving the original's size, so all that is worked out from it stays. The rules change what must follow. */
const shape: Rule = (t, node, { axis, ids }, from) => {
  const axes = [...t.shape(from).keys()].slice(
    intAttribute(node, "start", 0),
    intAttribute(node, "end", t.shape(from).length),
  );
  const index = axes.indexOf(axis);
  const readsOthers = (reader: Node | undefined): boolean =>
    reader?.op === "Gather" &&
    constantInts(t.graph, reader.inputs[1])?.every((own) => axisOf(own, axes.length) !== index) === true;
  if (index >= 0 && !t.readers.get(node.outputs[0])?.every(readsOthers))
    t.patches.set(node, () => ({ entry: { index, size: ids.length } }));
  return true;
};

const each = (operators: string, rule: Rule): [string, Rule][] => operators.split(" ").map((op) => [op, rule]);

const RULES = new Map<string, Rule>([
  ...each(
    "Identity Dropout Cast Clip Relu LeakyRelu Elu Selu Celu Gelu Mish Swish Sigmoid HardSigmoid HardSwish Tanh Softplus Softsign",
    same,
  ),
  ...each("Erf Exp Log Sqrt Abs Neg Reciprocal Sin Cos Sign Floor Ceil Round ThresholdedRelu", same),
  ...each("Add Sub Mul Div Pow Max Min Sum Mean PRelu Where Greater Less Equal", broadcasting),
  ...each("MaxPool AveragePool LpPool GlobalMaxPool GlobalAveragePool GlobalLpPool", pooling),
  ...each("Reshape Flatten Squeeze Unsqueeze", reshaping),
  ...each("ReduceMean ReduceSum ReduceMax ReduceMin ReduceL1 ReduceL2 ReduceSumSquare", reduce),
  ...each("BatchNormalization InstanceNormalization GroupNormalization", channelNorm),
  ...each("LayerNormalization RMSNormalization", layerNorm),
  ...each("Softmax LogSoftmax", (t, node, trace) => axisIn(t, node, -1) !== trace.axis && give(t, node, trace)),
  [
    "Transpose",
    (t, node, { axis, ids }, from) =>
      give(t, node, { axis: permutationOf(node, t.shape(from).length).indexOf(axis), ids }),
  ],
  ...Object.entries({
    Concat: concat,
    Split: split,
    Slice: slice,
    Pad: pad,
    Resize: resize,
    Expand: expand,
    Gather: gather,
    Shape: shape,
  }),
]);

/** A depthwise layer loses whole groups. Any other grouped one loses the same places in every group. */
function traceLayer(t: Tracer, { node, name, weight, groups, outputAxis, channelAxis }: Layer): void {
  const [input, , bias] = node.inputs;
  const inputs = t.idsOn(input, axisOf(channelAxis, t.shape(input).length), node);
  const axis = axisOf(channelAxis, t.shape(node.outputs[0]).length);
  const outputs = t.fresh(t.shape(node.outputs[0])[axis]);
  // The weight's first axis has the channels of all groups, and its second those of one.
  const [whole, part] = outputAxis === 0 ? [outputs, inputs] : [inputs, outputs];
  t.tie(weight, 0, whole, node);
  if (groups > 1 && groups === inputs.length) {
    t.join(
      outputs,
      outputs.map((_, i) => inputs[Math.floor((i * groups) / outputs.length)]),
    );
    t.patches.set(node, (count) => ({ attributes: { ...node.attributes, group: count(inputs) } }));
  } else {
    for (const ids of [inputs, outputs])
      t.join(
        ids,
        ids.map((_, i) => ids[i % (ids.length / groups)]),
      );
    t.tie(weight, 1, part.slice(0, part.length / groups), node);
  }
  if (bias) t.tie(bias, t.shape(bias).length - 1, outputs, node);
  t.members.push({ node, name, ids: outputs });
  give(t, node, { axis, ids: outputs });
}

export function traceChannels(wiring: Wiring): Tracer {
  const t = new Tracer(wiring);
  const layers = new Map(layersOf(wiring).map((layer) => [layer.node, layer]));
  for (const node of t.graph.nodes) {
    const [layer, rule] = [layers.get(node), RULES.get(node.op)];
    const from = node.inputs.find((name) => t.traces.has(name));
    if (layer) traceLayer(t, layer);
    else if (!rule) t.giveUp(node);
    else if (from === undefined) t.skip(node);
    else if (!rule(t, node, t.traces.get(from) as Trace, from)) t.giveUp(node, `a ${node.op} across them`);
  }
  for (const name of t.graph.outputs.keys()) t.freeze(t.traces.get(name)?.ids, `reach the output ${name}`);
  return t;
}
