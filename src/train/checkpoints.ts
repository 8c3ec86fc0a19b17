import type { Saved, Stage } from "../runtime/stage.js";
import type { Floats } from "../tensor/tensor.js";
import type { Parameter } from "./learned.js";
import type { ParameterGroup } from "./optimizer.js";

/** The two records of each kind of checkpoint: the whole state of training, and the parameters that did best. */
const RECORDS = { latest: ["a", "b"], best: ["best", "best-b"] } as const;

/** Removes a course's checkpoints, once its result is saved elsewhere. */
export async function dropCheckpoints(stage: Stage, key: string): Promise<void> {
  for (const name of Object.values(RECORDS).flat()) await stage.remove(`${key}-${name}`);
}

/** Some tensors of every group. Two records are written in turn, so that a kill or a full disk leaves one whole. */
export class Checkpoint<Data extends { step: number }> {
  private readonly names: string[];
  /** Which of `names` to write next. */
  private next = 0;

  constructor(
    private readonly stage: Stage,
    key: string,
    kind: keyof typeof RECORDS,
    private readonly groups: readonly ParameterGroup[],
    private readonly tensorsOf: (parameter: Parameter) => string[],
  ) {
    this.names = RECORDS[kind].map((name) => `${key}-${name}`);
  }

  async save(data: Data): Promise<void> {
    const tensors = this.groups.flatMap(({ bank, parameters }, index) =>
      bank.sources(parameters.flatMap(this.tensorsOf)).map(([key, source]) => [`${index} ${key}`, source] as const),
    );
    await this.stage.save(this.names[this.next], data, tensors);
    this.next = 1 - this.next;
    await this.stage.remove(this.names[this.next]);
  }

  /** The newer record that is whole, if there is one. The next `save` leaves it until its own is whole. */
  async find(): Promise<Saved<Data> | undefined> {
    const found = await Promise.all(this.names.map((name) => this.stage.load<Data>(name)));
    const newer = (found[1]?.data.step ?? -1) > (found[0]?.data.step ?? -1) ? 1 : 0;
    if (found[newer]) this.next = 1 - newer;
    return found[newer];
  }

  /** Puts a record's tensors back in the banks. */
  async restore({ tensors }: Saved<Data>): Promise<void> {
    for (const [key, tensor] of tensors) {
      const [index, ...name] = key.split(" ");
      await this.groups[Number(index)].bank.set(name.join(" "), (await tensor.read()) as Floats);
    }
  }
}
