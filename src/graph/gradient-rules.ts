import { ELEMENTWISE_RULES } from "./gradients/elementwise.js";
import { LAYOUT_RULES } from "./gradients/layout.js";
import { NORM_RULES } from "./gradients/norms.js";
import { PRODUCT_RULES } from "./gradients/products.js";
import type { Rules } from "./gradients/rule.js";
import { SEQUENCE_RULES } from "./gradients/sequences.js";
import { SPATIAL_RULES } from "./gradients/spatial.js";

/** For each operator: from the gradient of its output to those of its inputs, as more nodes. */
export const GRADIENT_RULES: Rules = {
  ...ELEMENTWISE_RULES,
  ...LAYOUT_RULES,
  ...PRODUCT_RULES,
  ...SEQUENCE_RULES,
  ...NORM_RULES,
  ...SPATIAL_RULES,
};
