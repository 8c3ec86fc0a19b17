import type { ZodType } from "zod";
import type { Backend, Values } from "../backends/backend.js";
import type { Monitor } from "../core/monitor.js";
import type { DraftData } from "../data/draft-data.js";
import type { Examples } from "../data/examples/source.js";
import type { DraftModel } from "../model/drafts/spec.js";
import type { LanguageModel } from "../model/language-model.js";
import type { Model } from "../model/model.js";
import type { OutputKind } from "../model/network-outputs.js";
import type { ActivationStore } from "../runtime/activations.js";
import type { Share } from "../runtime/share.js";
import type { Stage } from "../runtime/stage.js";
import type { WidthRule } from "./width-rule.js";

/** The data of a run on an imported model. */
export interface NetworkData {
  readonly calibration: Examples;
  /** All that training can draw on, in seeded order, the calibration examples first. */
  readonly pool: Examples;
  readonly outputs: readonly OutputKind[];
}

/** Rates an imported model, or a part of it that fastnas tries. Higher is better. */
export type ScoreFunction = (model: { run(inputs: Values): Promise<Values> }) => number | Promise<number>;

/** What is known of a run before it starts. */
export interface PlanContext<M extends Model = Model> {
  /** How many calibration tokens there will be. For an imported model these count examples, and `seqLen` is 1. */
  readonly calibrationTokens: number;
  readonly seqLen: number;
  /** @internal How many tokens training can draw on. */
  readonly trainingTokens: number;
  /** @internal */
  readonly memoryBudget: number;
  /** @internal Activations past this go to disk. */
  readonly activationBudget: number;
  /** @internal The model that training learns from. */
  readonly teacher: M;
  /** @internal Whether a model's layers and channels, or else its lineage, are counted in the teacher's. */
  readonly alignedWithTeacher: boolean;
  /** @internal What the modes after this one need of a linear layer's input width. */
  widthRule(model: LanguageModel, layer: string): WidthRule;
  /** @internal At most this much is in the weight files of any export that was asked for. Throws if one cannot hold `model`. */
  savedBytes(model: Model): number;
  /** @internal Whether every export that was asked for can hold `model`. */
  holds(model: Model): boolean;
  /** @internal Throws unless the run has calibration data for an imported model. */
  examples(): NetworkData;
  /** @internal In a run that trains a draft. */
  readonly draftData?: DraftData;
}

export interface ModePlan<M extends Model = Model> {
  /** The structure that the mode will leave. Its weights need no values. */
  readonly model: M;
  /** One line for the plan. */
  readonly summary: string;
  readonly notes?: readonly string[];
  /** Whether `apply` will ask for calibration samples. */
  readonly calibrates?: boolean;
  /** The most that `apply` will hold at once. */
  readonly memoryBytes?: number;
  /** @internal Of weights that it saves, where the planned model does not show them as changed. */
  readonly savedBytes?: number;
  /** @internal On disk while it works: checkpoints, and what passes the memory budget. */
  readonly workBytes?: number;
}

export interface ModeContext<M extends Model = Model> extends Monitor, PlanContext<M> {
  /** @internal */
  readonly score?: ScoreFunction;
  readonly seed: number;
  /** The calibration samples, as token ids. Only a language model has them. */
  calibration(): Promise<readonly Int32Array[]>;
  /** @internal All samples that training can draw on, in seeded order, the calibration samples first. */
  training(): Promise<readonly Int32Array[]>;
  /** @internal */
  readonly backend: Backend;
  /** @internal */
  readonly activations: ActivationStore;
  /** @internal Given when this process is to do only some of the mode's independent blocks. */
  readonly share?: Share;
  /** @internal The stage for this mode, config and model, and for whatever else its work depends on. */
  openStage(...inputs: unknown[]): Promise<Stage>;
  /** @internal A stage for a piece of work that depends on `inputs` alone, and so outlives a change of other settings. */
  namedStage(name: string, ...inputs: unknown[]): Stage;
}

/** @internal */
export interface TrainedDraft extends DraftModel {
  /** To measure it on. Training saw none of them. */
  readonly prompts: readonly (readonly number[])[];
}

export interface ModeResult<State, M extends Model = Model> {
  readonly model: M;
  /** JSON data that is saved with the model and given to `restore`. */
  readonly state?: State;
  /** JSON data for report.json. */
  readonly report?: unknown;
  /** @internal For the model, and written beside it. */
  readonly draft?: TrainedDraft;
}

/** A step of compression. The built-in modes and a user's own are registered and run in the same way. */
export interface Mode<Config = unknown, State = unknown, M extends Model = Model> {
  /** As `modes` lists it. Its settings are the config section of the same name. */
  readonly name: string;
  /** A zod schema of that section. Without one, the mode takes no settings. */
  readonly schema?: ZodType<Config>;
  /** Modes that may not come anywhere after this one. */
  readonly notFollowedBy?: readonly string[];
  /** If given, only these modes may come after this one. */
  readonly onlyFollowedBy?: readonly string[];
  /** @internal Whether it must end its run. A later run may go on from the model. */
  readonly last?: boolean;
  /** Says what the mode will do, from shapes alone, and throws if it cannot. Without it, no shape is taken to change. */
  plan?(model: M, config: Config, context: PlanContext<M>): ModePlan<M>;
  /** @internal What this mode needs of the input width of that layer of `model`, for a mode that changes it. */
  widthRule?(model: LanguageModel, config: Config, layer: string): WidthRule;
  /** @internal Whether, as a run's only mode, it does without any text. */
  needsNoText?(model: LanguageModel, config: Config): boolean;
  /** @internal If the mode begins with blocks that processes can share: the settings that those blocks depend on. */
  sharedWork?(config: Config): unknown;
  apply(model: M, config: Config, context: ModeContext<M>): ModeResult<State, M> | Promise<ModeResult<State, M>>;
  /** Gives `model` the structure that `apply` gave it, with no data and no search. Needed only if that changed. */
  restore?(model: M, config: Config, state: State): M;
}
