import tf from "@tensorflow/tfjs-core";
import { describe, expect, it } from "vitest";
import { conformance } from "../../support/conformance.js";

describe("the TensorFlow.js backend", () => {
  let notes: string[] = [];
  conformance("tfjs", (report) => ({ notes } = report));

  it("leaves none of a language model's arithmetic to the CPU, and frees its tensors", () => {
    expect(notes.filter((note) => /CPU/.test(note))).toEqual([]);
    expect(tf.memory().numTensors).toBeLessThan(5);
  });
});
