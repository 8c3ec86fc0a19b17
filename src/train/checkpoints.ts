import type { Stage } from "../runtime/stage.js";
import type { Floats } from "../tensor/tensor.js";
import type { Parameter } from "./learned.js";
import type { ParameterGroup } from "./optimizer.js";

/** Saves some tensors of every group under one name, and puts them back. */
export class Checkpoints {
  constructor(
    private readonly stage: Stage,
    private readonly groups: readonly ParameterGroup[],
  ) {}

  async save<Data>(name: string, data: Data, namesOf: (parameter: Parameter) => string[]): Promise<void> {
    const tensors = this.groups.flatMap(({ bank, parameters }, index) =>
      bank.sources(parameters.flatMap(namesOf)).map(([key, source]) => [`${index} ${key}`, source] as const),
    );
    await this.stage.save(name, data, tensors);
  }

  /** Undefined when there is no whole checkpoint of that name. */
  async find<Data>(name: string): Promise<{ data: Data; restore(): Promise<void> } | undefined> {
    const saved = await this.stage.load<Data>(name);
    if (!saved) return undefined;
    const restore = async (): Promise<void> => {
      for (const [key, tensor] of saved.tensors) {
        const [index, ...name] = key.split(" ");
        await this.groups[Number(index)].bank.set(name.join(" "), (await tensor.read()) as Floats);
      }
    };
    return { data: saved.data, restore };
  }
}
