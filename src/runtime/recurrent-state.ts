import { floatsIn, type Values } from "../backends/backend.js";
import type { MambaSpec } from "../model/sub-block.js";
import { convolvedWidth } from "../model/sub-blocks/mamba.js";
import { type Floats, floats, type RowRange, rowsOf } from "../tensor/tensor.js";

/** What one Mamba sub-block remembers of some sequences, as `withState` reads and writes it. */
export class RecurrentState {
  private constructor(
    private readonly window: Floats,
    private readonly state: Floats,
  ) {}

  static empty(rows: number, spec: MambaSpec): RecurrentState {
    const { kernel, groups, heads, headDim, stateSize } = spec;
    return new RecurrentState(
      floats([rows, kernel - 1, convolvedWidth(spec)]),
      floats([rows, groups, heads / groups, headDim, stateSize]),
    );
  }

  copy(): RecurrentState {
    const [window, state] = [this.window, this.state].map(({ shape, data }) => floats(shape, data.slice()));
    return new RecurrentState(window, state);
  }

  clear(): void {
    for (const { data } of [this.window, this.state]) data.fill(0);
  }

  feeds(rows: RowRange): Values {
    return { past_window: rowsOf(this.window, rows), past_state: rowsOf(this.state, rows) };
  }

  store(rows: RowRange, results: Values): void {
    rowsOf(this.window, rows).data.set(floatsIn(results, "new_window").data);
    rowsOf(this.state, rows).data.set(floatsIn(results, "new_state").data);
  }
}
