import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { openImageFolder } from "../../../src/data/examples/albums.js";
import { scratchFolders } from "../../support/scratch.js";

const scratch = scratchFolders();

test("a dataset's splits are not taken for classes", async () => {
  const root = scratch();
  for (const folder of ["train/bus", "train/train", "val/bus"]) {
    mkdirSync(join(root, folder), { recursive: true });
    writeFileSync(join(root, folder, "a.png"), "");
  }
  await expect(openImageFolder(root)).rejects.toThrow(`Give one, such as ${join(root, "train")}.`);
  expect((await openImageFolder(join(root, "train"))).labels).toEqual(Int32Array.of(0, 1));
});
