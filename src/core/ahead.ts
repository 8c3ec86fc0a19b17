/** Letting the disk work while the processor does. */

/** For a promise that is awaited only later: until then, its failure does not count as unhandled. */
export function deferred<T>(promise: Promise<T>): Promise<T> {
  promise.catch(() => undefined);
  return promise;
}

/** Each item with what `read` gives for it. The next `depth` are read while the caller works on this one. */
export async function* readAhead<Item, Value>(
  items: readonly Item[],
  read: (item: Item) => Promise<Value>,
  depth = 2,
): AsyncIterable<[Item, Value]> {
  const pending = items.slice(0, depth).map((item) => deferred(read(item)));
  try {
    for (const [index, item] of items.entries()) {
      if (index + depth < items.length) pending.push(deferred(read(items[index + depth])));
      yield [item, await (pending.shift() as Promise<Value>)];
    }
  } finally {
    // After a failure too, nothing goes on once the caller has ended.
    await Promise.allSettled(pending);
  }
}
