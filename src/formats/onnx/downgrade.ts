/** An imported model is written in the operator set that it came in, so that the runtimes which read it still do. */
import type { GraphProto } from "onnx-buf";
import { attributeOf, attributeProto } from "../../graph/proto.js";
import { subgraphsOf } from "./import/file.js";
import { REDUCTIONS } from "./import/upgrade.js";

/** The first with a scale for each channel in QDQ, and one that every runtime in use reads. */
const OLDEST = 13;

/** Rare operators that keep their upgraded form, with the set that it came in. */
const NOT_UNDONE: Readonly<Record<string, number>> = { RoiAlign: 16, GridSample: 20, DFT: 20 };

export function versionToWrite(graph: GraphProto, version: number): number {
  return graph.node.reduce(
    (most, node) =>
      Math.max(most, NOT_UNDONE[node.opType] ?? 0, ...subgraphsOf(node).map((inner) => versionToWrite(inner, 0))),
    Math.max(OLDEST, version),
  );
}

/** Undoes what came in operator set 18, where `version` is older. `ints` gives the value of a constant. */
export function downgrade(
  graph: GraphProto,
  version: number,
  ints: (name: string) => readonly number[] | undefined,
): void {
  if (version >= 18) return;
  const local = new Map(
    graph.node.flatMap(({ opType, output, attribute }) => (opType === "Constant" ? [[output[0], attribute[0]]] : [])),
  );
  for (const node of graph.node) {
    for (const inner of subgraphsOf(node)) downgrade(inner, version, ints);
    if (node.domain !== "") continue;
    if (node.opType === "Split") node.attribute = node.attribute.filter(({ name }) => name !== "num_outputs");
    if (!REDUCTIONS.split(" ").includes(node.opType) || !node.input[1]) continue;
    const [axes] = node.input.splice(1);
    const constant = local.get(axes);
    node.attribute.push(attributeProto("axes", constant ? attributeOf(constant) : (ints(axes) ?? [])));
  }
}
