import { expect, test } from "vitest";
import * as mtcli from "../../src/index.js";

// A name that is released has to stay, so adding one is a decision.
test("the public API has these values, and no others", () => {
  const errors = "AcceptanceGateError ConfigError FidelityGateError InputError MtcliError RunError UnsupportedError";
  const runs = "checkFidelity compress inspect load loadTokenizer restore sweep";
  const plugIns = "readFloats registerMode weightLike weightsOf withWeights";
  expect(Object.keys(mtcli).sort()).toEqual(`${errors} ${runs} ${plugIns}`.split(" ").sort());
});
