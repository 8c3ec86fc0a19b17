import type { Backend } from "../../backends/backend.js";
import { RunError } from "../../core/errors.js";
import type { Cholesky } from "../../linalg/cholesky.js";
import { addToDiagonal, factorDamped } from "../../linalg/damping.js";
import { diagonal } from "../../tensor/layout.js";
import { type Floats, floats } from "../../tensor/tensor.js";

/** Factors the damped Hessian of the sub-block `name`, which was summed over that many tokens. */
export async function factorForPruning(
  backend: Backend,
  hessian: Floats,
  tokens: number,
  name: string,
  damping?: number,
): Promise<Cholesky> {
  // A fit overfits in proportion to its unknowns per token.
  const automatic = Math.min(1, (0.3 * hessian.shape[0]) / tokens);
  // Inputs that are always zero, as in a padded export, say nothing. With H = I the fit leaves the weights alone.
  const isSilent = diagonal(hessian).every((value) => value === 0);
  const matrix = isSilent ? floats(hessian.shape) : hessian;
  if (isSilent) addToDiagonal(matrix, 1);
  const damped = await factorDamped(backend, matrix, damping ?? automatic);
  if (damped) return damped.factor;
  throw new RunError(
    `The activations in ${name} are not finite, so nothing can be fitted to them. ` +
      "Remove that sub-block, or prune with prune.importance=independent prune.refit=false.",
  );
}
