import { existsSync } from "node:fs";
import { describe, expect, it } from "vitest";
import { conformance } from "../support/conformance.js";

/** A Vulkan driver in software, from Debian's chromium-common. */
const SWIFTSHADER = process.env.VK_ICD_FILENAMES ?? "/usr/lib/chromium/vk_swiftshader_icd.json";
process.env.VK_ICD_FILENAMES = SWIFTSHADER;

describe.skipIf(!process.env.CI && !existsSync(SWIFTSHADER))("ONNX Runtime's WebGPU provider", () => {
  let notes: string[] = [];
  conformance("webgpu", (report) => ({ notes } = report));

  it("names the operators that fell back, and runs the products itself", () => {
    const note = notes.find((own) => /ran on the CPU/.test(own));
    console.log(note);
    expect(note).toBeDefined();
    expect(note).not.toMatch(/Gemm|MatMul/);
  });
});
