import { type Monitor, warn } from "../../core/monitor.js";
import { formatList } from "../../core/units.js";
import type { Fallback, Finding } from "./block.js";

interface FindingsReport {
  fallbacks: Fallback[];
  /** How many calibration tokens reached each expert of each layer. */
  expert_tokens?: Record<string, number[]>;
  /** The largest activation at each layer where one passes float16's range. */
  float16_overflows?: Record<string, number>;
}

/** Warns once of each kind, and gives the part of the report that lists them. */
export function reportFindings(monitor: Monitor, findings: readonly Finding[]): FindingsReport {
  const names = (list: readonly Finding[]): string => formatList([...new Set(list.map(({ layer }) => layer))]);
  const report: FindingsReport = { fallbacks: findings.filter((finding) => "algorithm" in finding) };
  if (report.fallbacks.length > 0) {
    warn(
      monitor,
      `GPTQ needed more damping, or gave way to rtn, for ${names(report.fallbacks)}; ` +
        "report.json lists each. More calibration text, or more varied text, avoids this.",
    );
  }

  const mixtures = findings.filter((finding) => "tokens" in finding);
  if (mixtures.length > 0)
    report.expert_tokens = Object.fromEntries(mixtures.map(({ layer, tokens }) => [layer, tokens]));
  const unreached = mixtures.filter(({ tokens }) => tokens.includes(0));
  if (unreached.length > 0) {
    warn(
      monitor,
      `No calibration token reached some of ${names(unreached)}, so each of those was calibrated on the tokens that ` +
        "it came nearest to getting; report.json has the counts. More varied calibration text avoids this.",
    );
  }

  const overflows = findings.filter((finding) => "peak" in finding).sort((a, b) => a.peak - b.peak);
  if (overflows.length > 0) {
    report.float16_overflows = Object.fromEntries(overflows.map(({ layer, peak }) => [layer, peak]));
    warn(
      monitor,
      `Activations reach ${Math.round(overflows[overflows.length - 1].peak).toLocaleString("en-US")} at ` +
        `${names(overflows)}, and float16 ends at 65,504. Run this model in bfloat16 or float32; for onnx, use w4a16.`,
    );
  }
  return report;
}
