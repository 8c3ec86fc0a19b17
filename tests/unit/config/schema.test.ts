import { expect, test } from "vitest";
import { parseRunConfig } from "../../../src/config/schema.js";

const parse = (values: object) => parseRunConfig({ model: "m", output: "o", modes: [], ...values });

test.each([
  [{ export: "hf,onxx" }, /export\.1 is "onxx".*Did you mean onnx\?/],
  [{ quantize: { overrides: { up_proj: "w8a61" } } }, /up_proj\.scheme is "w8a61".*Did you mean w8a16\?/],
  [{ data: "text.txt" }, /data is "text\.txt".*The keys there are calibration, evaluation/],
  [{ model: undefined }, /model is missing/],
  [{ modes: undefined }, /'modes=\[quantize\]'/],
  [{ export: [] }, /export is empty/],
  [{ memory_budget: "lots" }, /memory_budget is "lots".*4GB/],
])("%j is refused with its remedy", (values, message) => {
  expect(() => parse(values)).toThrow(message);
});

test("short spellings mean what the long ones do", () => {
  const short = { modes: undefined, quantize: {}, export: "onnx,hf,onnx", fidelity: false, output: 2024 };
  expect(parse(short)).toMatchObject({
    steps: [{ mode: { name: "quantize" } }],
    export: ["onnx", "hf"],
    fidelity: null,
    output: "2024",
  });
  const budgets = ["4GB", "1.5 k", "512MiB", 0].map((memory_budget) => parse({ memory_budget }).memory_budget);
  expect(budgets).toEqual([4e9, 1500, 2 ** 29, 0]);
});
