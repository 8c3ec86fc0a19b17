/** What the families with experts share. */
import type { LayerSpec, MoeSpec, Routing } from "../sub-block.js";
import { allowOnly } from "./block-configs.js";
import type { ConfigReader } from "./config-reader.js";

/** Far above any real model, so that a damaged config cannot ask for a huge allocation. */
const MAX_EXPERTS = 8192;

/** A config key, and transformers' default for it. */
type Setting = readonly [key: string, otherwise: number];

export interface ExpertTraits {
  count: Setting;
  width: Setting;
  perToken: number;
  shared?: Setting;
  routing: Routing;
}

type Sizes = Pick<MoeSpec, "experts" | "perToken" | "width" | "sharedWidth" | "routing">;

/** @param own the layer's `ffn.moe` in `block_configs`, which goes before the config */
export function readExperts(config: ConfigReader, own: ConfigReader, traits: ExpertTraits): Sizes {
  const settings = {
    num_local_experts: traits.count,
    num_experts_per_tok: ["num_experts_per_tok", traits.perToken] as const,
    expert_intermediate_dim: traits.width,
    ...(traits.shared && { shared_expert_intermediate_dim: traits.shared }),
  };
  allowOnly(own, Object.keys(settings));
  const most = [MAX_EXPERTS];
  const [experts, perToken, width, sharedWidth] = Object.entries(settings).map(([ownKey, [key, otherwise]], index) => {
    const [source, name] = own.has(ownKey) ? [own, ownKey] : [config, key];
    const size = source.size(name, otherwise);
    if (size > most[index]) source.invalid(name, `at most ${most[index]}`);
    // A token cannot have more experts than there are.
    if (index === 0) most.push(size);
    return size;
  });
  return { experts, perToken, width, routing: traits.routing, ...(sharedWidth && { sharedWidth }) };
}

/** The largest of each size, under the family's keys. Nothing where no layer has experts. */
export function expertKeys(
  layers: readonly (readonly LayerSpec[])[],
  count: string,
  width: string,
): Record<string, number> {
  const specs = layers.flat().filter((spec) => spec.kind === "moe");
  const largest = (key: "experts" | "width" | "perToken"): number => Math.max(...specs.map((spec) => spec[key]));
  if (specs.length === 0) return {};
  return { [count]: largest("experts"), [width]: largest("width"), num_experts_per_tok: largest("perToken") };
}
