/** The base of every error that mtcli throws on purpose. Its message names the cause and the remedy. */
export class MtcliError extends Error {
  constructor(message: string, options?: ErrorOptions) {
    super(message, options);
    this.name = new.target.name;
  }
}

/** A model, dataset, path or argument that cannot be used as given. */
export class InputError extends MtcliError {}

/** A config file, override or value that is wrong. */
export class ConfigError extends InputError {}

/** Valid input that asks for an architecture or feature which mtcli does not have. */
export class UnsupportedError extends InputError {}

/** The input was fine, but the work failed. */
export class RunError extends MtcliError {}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of a failed system call, such as `ENOENT`. */
export function systemCode(error: unknown): string | undefined {
  return error instanceof Error && "code" in error && typeof error.code === "string" ? error.code : undefined;
}
