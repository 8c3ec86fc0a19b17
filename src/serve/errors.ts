import { InputError, MtcliError } from "../core/errors.js";

/** A refusal, with the status and the fields that OpenAI's clients expect. */
export class HttpError extends MtcliError {
  constructor(
    readonly status: number,
    message: string,
    readonly code: string | null = null,
    readonly param: string | null = null,
  ) {
    super(message);
  }
}

export function asHttpError(error: unknown, maxBodyBytes: number): HttpError {
  if (error instanceof HttpError) return error;
  if (error instanceof InputError) return new HttpError(400, error.message);
  if (error instanceof MtcliError) return new HttpError(500, error.message);
  // Fastify's own refusals carry a status.
  const status = error instanceof Error && "statusCode" in error ? Number(error.statusCode) : 500;
  if (status === 413) {
    return new HttpError(413, `The body is over ${maxBodyBytes} bytes. Send less, or raise --max-body-bytes.`);
  }
  if (status === 415) return new HttpError(415, "Send the body as JSON, with Content-Type: application/json.");
  if (status < 500 && error instanceof Error) return new HttpError(status, error.message);
  return new HttpError(500, "The server failed. Its log has the cause.");
}

export function errorBody({ status, message, param, code }: HttpError): object {
  const type = status >= 500 ? "server_error" : status === 429 ? "rate_limit_error" : "invalid_request_error";
  return { error: { message, type, param, code } };
}
