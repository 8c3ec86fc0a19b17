/** Which of the user's rules holds for a layer. */
import picomatch from "picomatch";
import { ConfigError } from "../../core/errors.js";
import { nearest } from "../../core/suggest.js";
import type { Node } from "../../graph/graph.js";
import type { FastnasConfig, Rule } from "./config.js";
import type { Member, Tracer } from "./tracer.js";

/** PyTorch's names, as Model Optimizer's rules have them. */
const TYPES: Readonly<Record<string, string>> = {
  Conv: "Conv",
  ConvTranspose: "ConvTranspose",
  Gemm: "Linear",
  MatMul: "Linear",
  BatchNormalization: "BatchNorm",
  InstanceNormalization: "InstanceNorm",
  LayerNormalization: "LayerNorm",
  RMSNormalization: "LayerNorm",
  GroupNormalization: "GroupNorm",
};

/** "nn.Conv2d", "Conv2d" and "conv" all name a 2d convolution; "*" names every type. */
function typeTest(key: string): (node: Node, rank: number) => boolean {
  const [, type, dimensions] = /^(?:nn\.)?(.*?)(?:([123])d)?$/i.exec(key.replaceAll("_", "")) as string[];
  const known = [...new Set(Object.values(TYPES))];
  if (key !== "*" && !known.some((own) => own.toLowerCase() === type.toLowerCase()))
    throw new ConfigError(
      `fastnas.rules has the layer type ${key}. Did you mean ${nearest(key, known)}? The types are ${known.join(", ")} and *.`,
    );
  return ({ op }, rank) =>
    key === "*" ||
    (TYPES[op].toLowerCase() === type.toLowerCase() && (!dimensions || Math.max(1, rank - 2) === Number(dimensions)));
}

/** A layer goes by its node's name, its weight's, and that without ".weight". */
const namesOf = ({ name, node }: Member): string[] => [name, node.inputs[1], node.inputs[1].replace(/\.weight$/, "")];

/** For each layer or norm that a rule names: the last such rule. Null freezes it. */
export function rulesOf(t: Tracer, rules: FastnasConfig["rules"]): Map<Node, Rule | null> {
  const found = new Map<Node, Rule | null>();
  for (const [type, byGlob] of Object.entries(rules)) {
    const isOfType = typeTest(type);
    const members = t.members.filter(({ node }) => isOfType(node, t.shape(node.outputs[0]).length));
    for (const [glob, rule] of Object.entries(byGlob)) {
      // Names are not paths, so * also crosses a slash.
      const matches = picomatch(glob.replaceAll("/", ":"), { dot: true, nonegate: true });
      const matched = members.filter((member) =>
        namesOf(member).some((name) => name === glob || matches(name.replaceAll("/", ":"))),
      );
      if (matched.length === 0 && glob !== "*") {
        const example =
          members.length > 0 ? `Such layers have names like ${members[0].name}.` : "The model has none of that type.";
        throw new ConfigError(`fastnas.rules has ${glob} under ${type}, which matches no layer. ${example}`);
      }
      for (const { node } of matched) found.set(node, rule);
    }
  }
  return found;
}
