import { type Backend, floatsIn } from "../backends/backend.js";
import { buildGraph } from "../graph/builder.js";
import { ONNX_TYPES } from "../graph/proto.js";
import { type Floats, int64s, rowRanges, rowsOf } from "../tensor/tensor.js";

/** How two models differ in predicting one token. */
export interface PositionScore {
  /** KL(base ‖ candidate), in nats. */
  kl: number;
  /** Expected acceptance rate: Σ min(P, Q). */
  ear: number;
  /** 1 where the most likely tokens differ. */
  mismatch: number;
  baseNll: number;
  candidateNll: number;
}

/** With the tokens behind the figures. */
export interface TokenScore extends PositionScore {
  /** Each model's most likely token. */
  baseTop: number;
  candidateTop: number;
  /** How many tokens the candidate finds likelier than the actual one. */
  candidateRank: number;
}

const COMPARISON = buildGraph((g) => {
  const logits = [g.input("base"), g.input("candidate")];
  const [logP, logQ] = logits.map((x) => g.op("LogSoftmax", [x], { axis: 1 }));
  const [p, q] = [logP, logQ].map((x) => g.op("Exp", [x]));
  const sum = (x: string): string => g.op("ReduceSum", [x, g.int([1])]);
  g.output("kl", sum(g.op("Mul", [p, g.op("Sub", [logP, logQ])])));
  // Σ min(P, Q) = 1 − ½ Σ |P − Q|, and only this form is exactly 1 for equal models.
  g.output("distance", sum(g.op("Abs", [g.op("Sub", [p, q])])));
  const asFloats = (x: string): string => g.op("Cast", [x], { to: ONNX_TYPES.float32 });
  g.output("topP", asFloats(g.op("ArgMax", [logits[0]], { axis: 1 })));
  g.output("topQ", asFloats(g.op("ArgMax", [logits[1]], { axis: 1 })));
  const actual = g.input("actual", { dtype: "int64" });
  g.output("logP", g.op("GatherElements", [logP, actual], { axis: 1 }));
  g.output("logQ", g.op("GatherElements", [logQ, actual], { axis: 1 }));
  const own = g.op("GatherElements", [logits[1], actual], { axis: 1 });
  g.output("rank", sum(asFloats(g.op("Greater", [logits[1], own]))));
});

/** Few enough values for the intermediate results to stay in the cache. */
const VALUES_PER_CALL = 1 << 19;

/** Compares logits (`[positions, vocabSize]`) over the full vocabulary. `actual` has the token that follows each. */
export async function comparePositions(
  backend: Backend,
  base: Floats,
  candidate: Floats,
  actual: Int32Array,
): Promise<TokenScore[]> {
  const scores: TokenScore[] = [];
  for (const rows of rowRanges(actual.length, Math.ceil(VALUES_PER_CALL / base.shape[1]))) {
    const results = await backend.run(COMPARISON, {
      base: rowsOf(base, rows),
      candidate: rowsOf(candidate, rows),
      actual: int64s([rows[1] - rows[0], 1], actual.subarray(...rows)),
    });
    const [kl, distance, topP, topQ, logP, logQ, rank] = ["kl", "distance", "topP", "topQ", "logP", "logQ", "rank"].map(
      (name) => floatsIn(results, name).data,
    );
    for (let i = 0; i < kl.length; i++) {
      // Rounding can take a KL near 0 below it.
      scores.push({
        kl: Math.max(0, kl[i]),
        ear: 1 - distance[i] / 2,
        mismatch: Number(topP[i] !== topQ[i]),
        baseNll: -logP[i],
        candidateNll: -logQ[i],
        baseTop: topP[i],
        candidateTop: topQ[i],
        candidateRank: rank[i],
      });
    }
  }
  return scores;
}
