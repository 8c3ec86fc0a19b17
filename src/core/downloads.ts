import { InputError } from "./errors.js";

/** How many of a file's first bytes `refuseStandIn` looks at. */
export const STAND_IN_BYTES = 32;

/** Refuses what a clone without Git LFS leaves in a file's place. */
export function refusePointer(start: Uint8Array, path: string): void {
  if (!textOf(start).startsWith("version https://git-lfs")) return;
  throw new InputError(`${path} is a Git LFS pointer, not the file itself. Run "git lfs pull" in its folder.`);
}

/** Refuses a pointer, and the page that a link to a file's view or to a login gives. */
export function refuseStandIn(start: Uint8Array, path: string): void {
  refusePointer(start, path);
  if (!/^\s*<(!doctype )?html\b/i.test(textOf(start))) return;
  throw new InputError(
    `${path} is a web page, not the file itself. Download it again, from its "resolve" or "raw" address and logged in.`,
  );
}

function textOf(start: Uint8Array): string {
  return String.fromCharCode(...start.subarray(0, STAND_IN_BYTES));
}
