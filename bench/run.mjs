/**
 * npm run bench -- [case ...] [--smoke]
 *
 * A case is a file in cases/ whose default export takes `{ folder, smoke }` and gives `{ title, rows, failures }`:
 * a heading, a table with its header first, and the targets that were missed.
 */
import { mkdtemp, readdir, rm } from "node:fs/promises";
import { availableParallelism, cpus, tmpdir, totalmem } from "node:os";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { missingInputs } from "./inputs.mjs";

function stop(message) {
  console.error(message);
  process.exit(2);
}

function markdownTable([header, ...rows]) {
  return [header, header.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n");
}

const { values, positionals } = parseArgs({ options: { smoke: { type: "boolean" } }, allowPositionals: true });
const known = (await readdir(new URL("cases", import.meta.url))).map((file) => file.replace(/\.mjs$/, "")).sort();
const unknown = positionals.filter((name) => !known.includes(name));
if (unknown.length > 0) stop(`There is no case named ${unknown.join(", ")}. Choose from ${known.join(", ")}.`);
if (missingInputs.length > 0) {
  stop(`Missing ${missingInputs.join(", ")}. Run tests/interop/setup.sh, and set MTCLI_DATA (docs/development.md).`);
}

console.log(
  `${cpus()[0]?.model ?? "Unknown processor"}, ${availableParallelism()} cores, ${Math.round(totalmem() / 2 ** 30)} GiB, ` +
    `${process.platform} ${process.arch}, Node ${process.versions.node}`,
);
for (const name of positionals.length > 0 ? positionals : known) {
  const folder = await mkdtemp(join(tmpdir(), "mtcli-bench-"));
  try {
    const { default: runCase } = await import(`./cases/${name}.mjs`);
    const { title, rows, failures } = await runCase({ folder, smoke: Boolean(values.smoke) });
    console.log(`\n## ${title}\n\n${markdownTable(rows)}`);
    for (const failure of failures) console.log(`\nMissed: ${failure}.`);
    if (failures.length > 0) process.exitCode = 1;
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
