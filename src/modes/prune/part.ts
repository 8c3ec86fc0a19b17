/** Cutting one sub-block, and refitting what is left of it. */
import { type Backend, floatsIn } from "../../backends/backend.js";
import { tokenCount } from "../../data/batches.js";
import type { Cholesky } from "../../linalg/cholesky.js";
import { multiply } from "../../linalg/multiply.js";
import { closingSite, type MoeSpec, type SubBlock } from "../../model/sub-block.js";
import { expertTokens } from "../../runtime/routed.js";
import type { Stream } from "../../runtime/stream.js";
import { loadWeights } from "../../runtime/weight-cache.js";
import { takeRows, transpose } from "../../tensor/layout.js";
import { type Floats, floats } from "../../tensor/tensor.js";
import { gatherStatistics, refit, type Side, type SiteStatistics, selectInputs } from "../refit.js";
import { independentScores, iterativeScores } from "./activation-importance.js";
import { byScores, type Chooser, inputsOf } from "./chooser.js";
import type { PruneConfig } from "./config.js";
import { Draft } from "./draft.js";
import { expertScores } from "./expert-importance.js";
import { bestOf, narrowExperts } from "./experts.js";
import { factorForPruning } from "./factor.js";
import { initFfn, range, regroupKv } from "./inits.js";
import { linearDraft } from "./linear.js";
import type { Operation } from "./operations.js";
import { surgeon } from "./surgeon.js";
import { refitPostNorm, writerStatistics } from "./writer.js";

/** Of a layer that lost experts. The lists go by the experts that it had. */
export interface ExpertReport {
  tokens: number[];
  scores: number[];
  kept: number[];
}

class PartPruner {
  experts?: ExpertReport;
  private draft: Draft;
  private statistics?: SiteStatistics;
  private readonly removedAfter: SubBlock[];

  constructor(
    private readonly backend: Backend,
    private readonly config: PruneConfig,
    private readonly operation: Operation,
    private teacher: Side,
    private readonly studentStream?: Stream,
  ) {
    this.draft = new Draft(operation.part, teacher.weights);
    this.removedAfter = [...operation.removedAfter];
  }

  async run(): Promise<SubBlock> {
    const { config, studentStream } = this;
    const { part, target, narrowing, disturbed, random } = this.operation;
    if (narrowing) this.draft.keepChannels(narrowing.channels, narrowing.energy);
    if (target.kind === "linear" && part.spec.kind !== "linear")
      this.draft = linearDraft(part, this.draft.loaded(), target);
    const { draft } = this;
    if (studentStream && narrowing && target.kind !== "linear") await this.refitReaders(studentStream);

    const { spec } = part;
    if (spec.kind === "moe" && target.kind === "moe") return this.cutExperts(spec, target);
    if (
      spec.kind === "attention" &&
      target.kind === "attention" &&
      config.kv_init !== "DropGroups" &&
      spec.kvHeads !== target.kvHeads
    ) {
      await regroupKv(draft, spec, target.kvHeads, config.kv_init, random, () => this.teacherChooser());
    }
    if (spec.kind === "ffn" && target.kind === "ffn" && target.width < spec.width) {
      if (config.ffn_init !== "PruneByActivationsLog") initFfn(draft, target.width, config.ffn_init, random);
      else if (config.scale_pruned_weights) this.scaleWriter(spec.width / target.width);
    }

    const { inputs, groups } = await this.choose();
    if (studentStream) {
      if (disturbed) {
        await this.refitWriter(studentStream, inputs);
        await this.passRemoved();
        await refitPostNorm(this.backend, draft, studentStream, this.teacher);
      }
      // With the removed inputs at zero the wide sub-block gives the same, and the stream has its inner values already.
      await studentStream.advance(draft.loaded());
    }
    await this.teacher.stream.advance(this.teacher);
    if (inputs.length < draft.weightOf(draft.writer).shape[1]) draft.keepInner(inputs);
    if (groups) draft.setKvHeads(groups.map((group) => [group]));
    return draft.build();
  }

  /** Experts are ranked on the model as it came, as in Puzzle. */
  private async cutExperts(spec: MoeSpec, target: MoeSpec): Promise<SubBlock> {
    const { backend, config, draft, teacher, studentStream } = this;
    if (target.experts < spec.experts) {
      const scores = await expertScores(backend, config.expert_importance, spec, teacher);
      this.experts = {
        tokens: await expertTokens(backend, spec, teacher),
        scores,
        kept: bestOf(scores, target.experts),
      };
    }
    // With no student, the tokens are the teacher's, which are routed among all experts.
    if (target.width < spec.width && !studentStream)
      await narrowExperts(backend, config, draft, teacher, target.width, this.operation.name);
    if (this.experts) draft.keepExperts(this.experts.kept);
    if (studentStream) {
      const student = { ...draft.loaded(), stream: studentStream };
      if (target.width < spec.width)
        await narrowExperts(backend, config, draft, student, target.width, this.operation.name);
      await studentStream.advance(draft.loaded());
    }
    await teacher.stream.advance(teacher);
    return draft.build();
  }

  /** The writer's inputs that stay, and the KV groups that stay if any go. */
  private async choose(): Promise<{ inputs: number[]; groups?: number[] }> {
    const [{ spec }, { target }] = [this.draft, this.operation];
    const all = range(this.draft.weightOf(this.draft.writer).shape[1]);
    const without = (units: number[], removed: number[]): number[] => units.filter((unit) => !removed.includes(unit));
    if (spec.kind === "ffn" && target.kind === "ffn" && target.width < spec.width) {
      return {
        inputs: without(all, await (await this.chooser())({ span: 1, units: all, count: spec.width - target.width })),
      };
    }
    if (spec.kind !== "attention" || target.kind !== "attention" || target.heads === spec.heads) return { inputs: all };

    const chooser = await this.chooser();
    const [size, wanted] = [spec, target].map(({ heads, kvHeads }) => heads / kvHeads);
    const count = spec.kvHeads - target.kvHeads;
    const every = range(spec.kvHeads);
    const groups =
      count > 0 ? without(every, await chooser({ span: size * spec.headDim, units: every, count })) : undefined;
    let heads = inputsOf(groups ?? every, size);
    if (heads.length > target.heads) {
      // Every group must end with the same number of query heads.
      const allows = (head: number, removed: readonly number[]): boolean =>
        removed.filter((other) => Math.floor(other / size) === Math.floor(head / size)).length < size - wanted;
      heads = without(
        heads,
        await chooser({ span: spec.headDim, units: heads, count: heads.length - target.heads, allows }),
      );
    }
    return { inputs: inputsOf(heads, spec.headDim), groups };
  }

  /** The Hessian's choice is made on the student's stream, and for the weights as the refit would make them. */
  private async chooser(): Promise<Chooser> {
    if (this.config.importance !== "hessian" || !this.studentStream) return this.teacherChooser();
    const { hessian, cross } = await this.writerStatistics(this.studentStream);
    const factor = await this.factor(hessian);
    const weights = transpose(this.draft.weightOf(this.draft.writer));
    return surgeon(this.backend, factor, await refit(this.backend, hessian, factor, weights, cross as Floats));
  }

  /** By the activations of the model as it came, as in Puzzle. */
  private async teacherChooser(): Promise<Chooser> {
    const { backend, config, teacher } = this;
    const { part, gradientScores } = this.operation;
    if (gradientScores) return byScores(async (span) => gradientScores[span]);
    const site = closingSite(part);
    const weight = floatsIn(teacher.weights, `${this.draft.writer}.weight`);
    if (config.importance === "hessian") {
      const { hessian } = await gatherStatistics(backend, site, teacher);
      return surgeon(backend, await this.factor(hessian), transpose(weight));
    }
    const inputs = {
      batches: teacher.stream.batches.length,
      read: (batch: number) => teacher.stream.value(batch, teacher, site.input),
    };
    return byScores((span) =>
      config.importance === "iterative" && span === 1
        ? iterativeScores(backend, inputs, weight, config.scale_by_magnitude)
        : independentScores(backend, inputs, weight, span),
    );
  }

  private async refitReaders(stream: Stream): Promise<void> {
    const { backend, draft, teacher } = this;
    const { hessian, cross } = await gatherStatistics(
      backend,
      this.operation.part.sites[0],
      { ...draft.loaded(), stream },
      teacher,
    );
    const factor = await this.factor(hessian);
    for (const layer of draft.readers) {
      const wanted = await multiply(backend, cross as Floats, floatsIn(teacher.weights, `${layer}.weight`), {
        transposeB: true,
      });
      draft.set(
        `${layer}.weight`,
        transpose(await refit(backend, hessian, factor, transpose(draft.weightOf(layer)), wanted)),
      );
    }
  }

  /** Refits the writer on these inputs alone, and sets its other columns to zero. */
  private async refitWriter(stream: Stream, inputs: readonly number[]): Promise<void> {
    const { draft } = this;
    const { hessian, cross } = selectInputs(await this.writerStatistics(stream), inputs);
    const wide = transpose(draft.weightOf(draft.writer));
    const fitted = await refit(
      this.backend,
      hessian,
      await this.factor(hessian),
      takeRows(wide, inputs),
      cross as Floats,
    );
    const width = wide.shape[1];
    wide.data.fill(0);
    for (const [i, input] of inputs.entries())
      wide.data.set(fitted.data.subarray(i * width, (i + 1) * width), input * width);
    draft.set(`${draft.writer}.weight`, transpose(wide));
  }

  private scaleWriter(factor: number): void {
    const { shape, data } = this.draft.weightOf(this.draft.writer);
    this.draft.set(
      `${this.draft.writer}.weight`,
      floats(
        shape,
        data.map((value) => value * factor),
      ),
    );
  }

  private async writerStatistics(stream: Stream): Promise<SiteStatistics> {
    if (this.statistics) return this.statistics;
    const [site, student] = [this.draft.closingSite(), { ...this.draft.loaded(), stream }];
    if (site.residual) await this.passRemoved();
    this.statistics = await writerStatistics(this.backend, site, student, this.operation.part, this.teacher);
    return this.statistics;
  }

  /** Takes the teacher to the last of the removed sub-blocks that this one is to make up for. */
  private async passRemoved(): Promise<void> {
    for (const { graph, weights } of this.removedAfter.splice(0)) {
      await this.teacher.stream.advance(this.teacher);
      this.teacher = { ...this.teacher, graph, weights: await loadWeights(weights) };
    }
  }

  private factor(hessian: Floats): Promise<Cholesky> {
    return factorForPruning(
      this.backend,
      hessian,
      tokenCount(this.teacher.stream.batches),
      this.operation.name,
      this.config.damping,
    );
  }
}

/** The streams are the teacher's and, when refitting, the student's. Both end up after the sub-block. */
export async function prunePart(
  backend: Backend,
  config: PruneConfig,
  operation: Operation,
  [teacherStream, studentStream]: readonly Stream[],
): Promise<{ part: SubBlock; experts?: ExpertReport }> {
  const { part, removedBefore, narrowing } = operation;
  await teacherStream.advanceThrough(removedBefore);
  const teacher = {
    stream: teacherStream,
    graph: part.graph,
    weights: await loadWeights(part.weights),
    channels: narrowing?.channels,
  };
  const pruner = new PartPruner(backend, config, operation, teacher, studentStream);
  return { part: await pruner.run(), experts: pruner.experts };
}
