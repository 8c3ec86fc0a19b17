import {
  asyncBufferFromFile,
  cachedAsyncBuffer,
  type FileMetaData,
  parquetMetadataAsync,
  parquetReadObjects,
  parquetSchema,
} from "hyparquet";
import { compressors } from "hyparquet-compressors";
import { InputError, MtcliError, messageOf } from "../../core/errors.js";
import { formatBytes } from "../../core/units.js";
import { addRecord, documentFields, noTextField, type Reading, type ReadLimit } from "./document.js";
import { MOST_SPANS, type Span, spreadSpans } from "./spans.js";

/** A nested column can only be decoded a whole row group at a time. This bounds how much is decoded in all. */
const MOST_NESTED_BYTES = 512e6;

/** The rows of a row group, and the size of its part of the column once decoded. */
interface RowGroup extends Span {
  bytes: number;
}

export async function readParquet(path: string, limit: ReadLimit): Promise<Reading> {
  try {
    return await readColumn(path, limit);
  } catch (cause) {
    if (cause instanceof MtcliError) throw cause;
    throw new InputError(
      `Cannot read ${path} as Parquet (${messageOf(cause)}). It may be cut off: download or write it again.`,
      { cause },
    );
  }
}

async function readColumn(path: string, limit: ReadLimit): Promise<Reading> {
  const source = await asyncBufferFromFile(path);
  const metadata = await parquetMetadataAsync(source);
  const { children } = parquetSchema(metadata);
  const names = children.map((child) => child.element.name);
  const columns = documentFields(names);
  if (columns.length === 0) throw noTextField(path, names);
  const nested = children.some((child) => columns.includes(child.element.name) && child.children.length > 0);
  const groups = rowGroups(metadata, columns);
  const spans = chooseRows(path, groups, limit, nested);

  const reading: Reading = { documents: [], fraction: 1, skipped: 0, records: true };
  for (const group of groups) {
    // Spans in one row group share its bytes, which are let go with the group.
    const file = cachedAsyncBuffer(source, { minSize: 0 });
    const read = ({ start, end }: Span): Promise<unknown[]> =>
      parquetReadObjects({ file, metadata, compressors, columns, rowStart: start, rowEnd: end });
    let whole: unknown[] | undefined;
    for (const span of spans) {
      const [start, end] = [Math.max(span.start, group.start), Math.min(span.end, group.end)];
      if (start >= end) continue;
      if (nested) whole ??= await read(group);
      const rows = whole?.slice(start - group.start, end - group.start) ?? (await read({ start, end }));
      for (const [index, row] of rows.entries()) addRecord(reading, row, `${path}, row ${start + index + 1}`);
    }
  }
  return { ...reading, fraction: (reading.documents.length + reading.skipped) / Number(metadata.num_rows) };
}

function rowGroups(metadata: FileMetaData, columns: readonly string[]): RowGroup[] {
  let end = 0;
  return metadata.row_groups.map((group) => {
    const start = end;
    end += Number(group.num_rows);
    let bytes = 0;
    for (const { meta_data: chunk } of group.columns) {
      if (!chunk || !columns.includes(chunk.path_in_schema[0])) continue;
      // The uncompressed size counts a dictionary's entry once, however many rows repeat it.
      const unencoded = chunk.size_statistics?.unencoded_byte_array_data_bytes ?? 0;
      bytes += Math.max(Number(chunk.total_uncompressed_size), Number(unencoded));
    }
    return { start, end, bytes };
  });
}

function chooseRows(path: string, groups: readonly RowGroup[], limit: ReadLimit, nested: boolean): Span[] {
  const rows = groups.at(-1)?.end ?? 0;
  const bytes = groups.reduce((sum, group) => sum + group.bytes, 0);
  const wanted = bytes > limit.bytes ? Math.ceil((rows * limit.bytes) / bytes) : rows;
  if (!nested || bytes <= MOST_NESTED_BYTES) return spreadSpans(rows, wanted, limit.seed);

  const largest = groups.reduce((most, group) => Math.max(most, group.bytes), 0);
  if (largest > MOST_NESTED_BYTES) {
    throw new InputError(
      `${path} has a row group with ${formatBytes(largest)} of messages, and the limit is ` +
        `${formatBytes(MOST_NESTED_BYTES)}. Write it with smaller row groups (row_group_size in pyarrow), or as JSON Lines.`,
    );
  }
  return spreadSpans(rows, wanted, limit.seed, Math.min(MOST_SPANS, Math.floor(MOST_NESTED_BYTES / largest)));
}
