import { z } from "zod";
import { AUGMENTATIONS } from "../../data/examples/source.js";
import { trainingKeys } from "../training.js";

export const distillSchema = z.strictObject({
  ...trainingKeys,
  keys_to_learn: trainingKeys.keys_to_learn.unwrap().default("entire_model"),
  temperature: z.number().positive().optional(),
  augment: z.array(z.enum(AUGMENTATIONS)).optional(),
});

export type DistillConfig = z.infer<typeof distillSchema>;
