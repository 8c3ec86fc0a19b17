/** What the reports read from the modes' `details`. Any mode whose details have one of these forms is shown. */
import { z } from "zod";
import type { RunReport } from "./types.js";

/** JSON holds null for a figure that is not finite. */
const figure = z.number().nullish().catch(null);
const costs = z.object({ num_params: figure, weights_mib: figure, memory_mib: figure });

const search = z.object({
  costs: z.object({ teacher: costs, result: costs }),
  budget: costs,
  solutions: z.array(z.object({ estimated_kl: figure, validation_kl: figure, costs, kept: z.boolean() })),
  scores: z.array(
    z.object({
      layer: z.number(),
      kind: z.string(),
      size: z.union([z.number(), z.string()]),
      part: z.string().optional(),
      linear: z.boolean().optional(),
      precision: z.string().nullish(),
      score: figure,
    }),
  ),
  agreement: z.object({ candidates: z.number(), spearman: figure, ratio: figure }).nullish(),
});

const subnet = z.object({ flops: figure, params: figure });
const fastnas = z.object({
  budget: subnet,
  profile: z.object({ max: subnet }),
  score: z.object({ name: z.string(), original: figure }).optional(),
  solutions: z.array(subnet.extend({ score: figure, kept: z.boolean() })),
  dimensions: z.array(
    z.object({ name: z.string(), choices: z.array(z.number()), losses: z.array(z.number()), chosen: z.number() }),
  ),
  frozen: z.array(z.object({ layer: z.string(), reason: z.string() })),
});

const curve = z.array(z.object({ step: z.number(), training: figure, validation: figure }));
const course = z.object({ before: z.number(), after: z.number(), curve });
const blockCourses = z.object({ blocks: z.array(course.extend({ block: z.number() })).min(1) });

export type SearchDetails = z.infer<typeof search>;
export type Course = z.infer<typeof course>;
export type BlockCourses = z.infer<typeof blockCourses>;

type Modes = RunReport["modes"];

function detailsLike<T>(schema: z.ZodType<T>, modes: Modes): (T & { mode: string })[] {
  return modes.flatMap(({ mode, details }) => {
    const parsed = schema.safeParse(details);
    return parsed.success ? [{ ...parsed.data, mode }] : [];
  });
}

export function searchDetails(modes: Modes): SearchDetails | undefined {
  return detailsLike(search, modes).at(-1);
}

export function trainingDetails(modes: Modes): {
  whole: (Course & { mode: string })[];
  byBlock: (BlockCourses & { mode: string })[];
} {
  return { whole: detailsLike(course, modes), byBlock: detailsLike(blockCourses, modes) };
}

export function fastnasDetails(modes: Modes): z.infer<typeof fastnas> | undefined {
  return detailsLike(fastnas, modes).at(-1);
}
