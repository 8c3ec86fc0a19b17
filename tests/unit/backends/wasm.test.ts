import { describe } from "vitest";
import { conformance } from "../../support/conformance.js";

describe("the WASM engine", () => conformance("wasm"));
