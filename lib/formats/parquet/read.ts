import { parquetSchema } from "hyparquet";
import { sumBy } from "../../base/collections.ts";
import { errorMessage, MillpondError } from "../../base/errors.ts";
import type { MemoryBudget } from "../../base/memory-budget.ts";
import { ObjectFactory } from "../../codegen/compile.ts";
import type { SchemaType } from "../../schema/type.ts";
import type { Convert } from "../../schema/walk.ts";
import { inField } from "../coerce/values.ts";
import type { InputFile } from "../input-file.ts";
import { toRawText } from "../json/stringify.ts";
import { innerType, LOSSLESS, matchColumns } from "../logical-types.ts";
import { BadFileError, type FileSize, type Records, recordsFromValues } from "../records.ts";
import { fieldConverter } from "./columns.ts";
import { type ColumnBatch, columnBatches, readMetadata, rowBytesOf } from "./row-groups.ts";

const ROWS_PER_RUN = 2000;

/** One record for each row, with only the schema's columns. Row groups that end at or before `from` are not fetched. */
export async function* parquetRecords(
  file: InputFile,
  shape: SchemaType,
  from: number,
  budget: MemoryBudget,
  timeZone: string | undefined,
): AsyncGenerator<Records> {
  try {
    const metadata = await readMetadata(file);
    const { children } = parquetSchema(metadata);
    const names = matchColumns(
      children.map(({ element }) => element.name),
      shape,
    );
    const fields = children.flatMap((field, index) =>
      names[index] === undefined ? [] : { field, name: names[index] },
    );
    const toRow = new RowMaker(
      fields.map(({ field, name }) => ({ name, convert: fieldConverter(field, innerType(shape, name), timeZone) })),
    );
    const toRaw = new RowMaker(
      fields.map(({ field }) => ({ name: field.element.name, convert: fieldConverter(field, LOSSLESS, timeZone) })),
    );
    const skipped = Math.min(
      from,
      sumBy(metadata.row_groups, (group) => Number(group.num_rows)),
    );
    if (skipped > 0) yield { ...recordsFromValues([], 0, 0), count: skipped };
    const wanted = fields.map(({ field }) => field);
    for await (const batch of columnBatches(file, metadata, wanted, { budget, from, maxRows: ROWS_PER_RUN })) {
      yield new BatchRecords(batch, toRow, toRaw);
    }
  } catch (cause) {
    if (cause instanceof MillpondError) throw cause;
    const hint = /not supported/.test(errorMessage(cause))
      ? "Give a schema that leaves that column out"
      : "It may be cut short, or in another format";
    throw new BadFileError("input", `cannot be read as Parquet (${errorMessage(cause)}). ${hint}.`, { cause });
  }
}

/** Undefined if the footer cannot be read, as in a file that is compressed as a whole. Reading the file explains a fault. */
export async function measureParquet(file: InputFile): Promise<FileSize | undefined> {
  const groups = (await readMetadata(file).catch(() => undefined))?.row_groups.filter((group) => group.num_rows > 0);
  if (!groups) return undefined;
  return {
    records: sumBy(groups, (group) => Number(group.num_rows)),
    bytes: sumBy(groups, (group) => Number(group.num_rows) * rowBytesOf(group)),
  };
}

class BatchRecords implements Records {
  readonly count: number;
  readonly bytes: number;
  readonly #batch: ColumnBatch;
  readonly #toRow: RowMaker;
  readonly #toRaw: RowMaker;

  constructor(batch: ColumnBatch, toRow: RowMaker, toRaw: RowMaker) {
    this.count = batch.count;
    this.bytes = batch.bytes;
    this.#batch = batch;
    this.#toRow = toRow;
    this.#toRaw = toRaw;
  }

  value(index: number): unknown {
    return this.#toRow.make(this.#batch.columns, index);
  }

  at(index: number): string {
    return `record ${this.#batch.first + index + 1}`;
  }

  raw(index: number): string {
    return toRawText(this.#toRaw.make(this.#batch.columns, index));
  }
}

/** Makes an object of one row of a batch. */
class RowMaker {
  readonly #fields: readonly { name: string; convert: Convert }[];
  readonly #factory: ObjectFactory;
  readonly #values: unknown[];

  constructor(fields: readonly { name: string; convert: Convert }[]) {
    this.#fields = fields;
    this.#factory = new ObjectFactory(fields.map(({ name }) => name));
    this.#values = fields.map(() => null);
  }

  make(columns: ColumnBatch["columns"], index: number): unknown {
    let at = 0;
    for (const { name, convert } of this.#fields) {
      const value = (columns[at] as ArrayLike<unknown>)[index];
      this.#values[at++] = inField(name, convert, value);
    }
    return this.#factory.make(this.#values);
  }
}
