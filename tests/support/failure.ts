/** The error that `work` fails with. */
export function failureOf(work: Promise<unknown>): Promise<Error> {
  return work.then(
    () => Promise.reject(new Error("This was expected to fail, but it succeeded.")),
    (error: Error) => error,
  );
}
