/** Between mtcli's weights, which are named and shaped as Llama's, and the tensors of a family's checkpoints. */
import { ConfigReader } from "../../model/families/config-reader.js";
import type { Renames, Storage } from "../../model/families/family.js";
import { familyOf } from "../../model/families/index.js";
import {
  type Architecture,
  assembleModel,
  type LanguageModel,
  layerPrefix,
  type Origin,
} from "../../model/language-model.js";
import type { ModeRecord } from "../../model/model.js";
import { type LayerSpec, makeSubBlock, type Site, type SubBlock } from "../../model/sub-block.js";
import { ROUTER } from "../../model/sub-blocks/moe.js";
import { placeholder, type Weight } from "../../model/weight.js";
import type { Shape } from "../../tensor/tensor.js";
import { packsOf } from "./packs.js";

export function storageOf({ config }: Origin): Storage {
  return familyOf(new ConfigReader(config, "The model's config")).storage ?? {};
}

function renamed(name: string, renames: Renames = []): string {
  return renames.reduce((own, [from, to]) => own.replace(from, to), name);
}

/** Of a weight or a layer within a block. Fused layers share what else they have, such as the scale of their input. */
function moduleName({ fused = {}, modules = [] }: Storage, name: string): string {
  const merges = Object.entries(fused).flatMap(([whole, layers]) =>
    layers.map((own) => [`.${own}.`, `.${whole}.`] as const),
  );
  return renamed(`.${name}.`, [...merges, ...modules]).slice(1, -1);
}

/** What the files call the tensor that transformers calls `name`. */
export function fileName(origin: Origin, name: string): string {
  return renamed(name, storageOf(origin).files);
}

/** The tensors of the files, by the names that transformers gives them. */
export function moduleTensors<T>(origin: Origin, tensors: ReadonlyMap<string, T>): Map<string, T> {
  const back = storageOf(origin).files?.map(([module, file]) => [file, module] as const);
  return new Map([...tensors].map(([name, tensor]) => [renamed(name, back), tensor]));
}

/** As `assembleModel`, where `weightFor` is asked for the checkpoint's weights. */
export function assembleStored(
  architecture: Architecture,
  weightFor: (name: string, shape: Shape) => Weight,
  origin: Origin,
  history: readonly ModeRecord[] = [],
): LanguageModel {
  const storage = storageOf(origin);
  if (Object.keys(storage).length === 0) return assembleModel(architecture, weightFor, origin, history);
  const ends = assembleModel({ ...architecture, layers: [] }, weightFor, origin, history);
  const blocks = architecture.layers.map((specs, index) => {
    const prefix = layerPrefix(index);
    const open = (name: string, shape: Shape): Weight => weightFor(prefix + moduleName(storage, name), shape);
    return { prefix, parts: specs.map((spec) => openPart(storage, spec, open)) };
  });
  return { ...ends, blocks };
}

function openPart(storage: Storage, spec: LayerSpec, open: (name: string, shape: Shape) => Weight): SubBlock {
  const outline = makeSubBlock(spec, (_, shape) => placeholder(shape, { kind: "float", dtype: "float32" }));
  const packed = new Map<string, Weight>();
  for (const { name, shape, members, split } of packsOf(storage, outline)) {
    for (const [index, weight] of split(open(name, shape)).entries()) packed.set(members[index], weight);
  }
  return makeSubBlock(spec, (name, shape) => packed.get(name) ?? open(name, shape));
}

function storedPart(storage: Storage, part: SubBlock): SubBlock {
  const packs = packsOf(storage, part);
  const packOf = new Map(packs.flatMap((pack) => pack.members.map((member) => [member, pack] as const)));
  const weights: Record<string, Weight> = {};
  for (const [name, weight] of Object.entries(part.weights)) {
    const pack = packOf.get(name);
    weights[moduleName(storage, pack?.name ?? name)] ??=
      pack?.join(pack.members.map((own) => part.weights[own])) ?? weight;
  }
  // Servers take a router for a linear layer, so a quantization config has to list it as left out.
  const routers: Site[] = part.spec.kind === "moe" ? [{ input: "", layers: [ROUTER], residual: false }] : [];
  const sites = [...part.sites, ...routers].flatMap((site) => {
    const names = new Set(site.layers.map((layer) => packOf.get(`${layer}.weight`)?.name ?? `${layer}.weight`));
    const layers = [...names]
      .filter((name) => name.endsWith(".weight"))
      .map((name) => name.slice(0, -".weight".length));
    return layers.length > 0 ? [{ ...site, layers: layers.map((layer) => moduleName(storage, layer)) }] : [];
  });
  return { ...part, weights, sites };
}

/** For writers: the model with the weights and the linear layers that transformers has. Its graphs do not fit those. */
export function asStored(model: LanguageModel): LanguageModel {
  const storage = storageOf(model.origin);
  return {
    ...model,
    blocks: model.blocks.map(({ prefix, parts }) => ({
      prefix,
      parts: parts.map((part) => storedPart(storage, part)),
    })),
  };
}
