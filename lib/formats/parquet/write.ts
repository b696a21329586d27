// Writes a Parquet file. hyparquet-writer encodes the headers, the levels and the footer. The values are encoded here,
// since its own way makes several objects for each of them.

import { gzipSync } from "node:zlib";
import { ByteWriter as Output } from "hyparquet-writer/src/bytewriter.js";
import { writeIndexes } from "hyparquet-writer/src/indexes.js";
import { writeMetadata } from "hyparquet-writer/src/metadata.js";
import type { PageIndexes } from "hyparquet-writer/src/types.js";
import { sumBy } from "../../base/collections.ts";
import type { TableColumn } from "../../schema/table.ts";
import { compressSnappy } from "../compression/snappy-compressor.ts";
import type { Codec } from "./chunk-writer.ts";
import { type Field, rootOf } from "./fields.ts";

/** "PAR1", which a file starts and ends with. */
const MAGIC = 0x31524150;
const ROWS_PER_PAGE = 20_000;
/**
 * A row group starts with a short page, which shows for each column whether a dictionary pays. Gain: 26% on writing
 * clicks.
 */
const FIRST_PAGE_ROWS = 1000;
/** A row group ends with the page that takes it past this size, before compression. */
const GROUP_BYTES = 8 * 1024 * 1024;

interface ParquetOptions {
  /** Picks that codec over Snappy. */
  readonly gzip?: boolean | undefined;
  readonly stamp?: string | undefined;
}

/** A file's bytes, a row group at a time. */
export async function* encodeParquet(
  pages: Iterable<readonly unknown[]> | AsyncIterable<readonly unknown[]>,
  columns: readonly TableColumn[],
  options: ParquetOptions,
): AsyncGenerator<Uint8Array> {
  const writer = new ParquetWriter(columns, options);
  for await (const rows of pages) {
    for (const row of rows) writer.add(row);
    // The rows fit in memory, so this bounds a page of large values.
    writer.endPages();
    const bytes = writer.take();
    if (bytes.length > 0) yield bytes;
  }
  yield writer.finish();
}

export class ParquetWriter {
  /** The same for two writers only if they write the same schema, the same columns as JSON, and the same codec. */
  readonly fingerprint: string;
  readonly #root: Field;
  readonly #stamp: string | undefined;
  readonly #file = new Output();
  readonly #groups: Parameters<typeof writeMetadata>[1]["row_groups"] = [];
  readonly #indexes: PageIndexes[] = [];
  /** The rows of the open row group in the pages that have ended, and in the open ones. */
  #groupRows = 0;
  #pageRows = 0;

  constructor(columns: readonly TableColumn[], { gzip, stamp }: ParquetOptions) {
    const codec: Codec = gzip
      ? { name: "GZIP", compress: (bytes) => gzipSync(bytes) }
      : { name: "SNAPPY", compress: compressSnappy };
    this.#root = rootOf(columns, codec);
    this.#stamp = stamp;
    this.fingerprint = JSON.stringify([codec.name, this.#root.elements, this.#root.leaves.map(({ json }) => json)]);
    this.#file.appendUint32(MAGIC);
  }

  /** The row must fit the columns. */
  add(row: unknown): void {
    this.#root.shred(row, 0);
    if (++this.#pageRows === (this.#groupRows > 0 ? ROWS_PER_PAGE : FIRST_PAGE_ROWS)) this.endPages();
  }

  /** Ends the open page of each column, and the row group too if it is full. */
  endPages(): void {
    if (this.#pageRows === 0) return;
    const { leaves } = this.#root;
    for (const { chunk } of leaves) chunk.endPage(this.#pageRows);
    this.#groupRows += this.#pageRows;
    this.#pageRows = 0;
    if (sumBy(leaves, ({ chunk }) => chunk.size) >= GROUP_BYTES) this.#endGroup();
  }

  /** The bytes of the row groups that have ended since the last call. */
  take(): Uint8Array {
    const bytes = this.#file.getBytes().slice();
    // The output keeps its offset in the file apart from its index in the buffer, so the buffer can be emptied.
    this.#file.index = 0;
    return bytes;
  }

  /** Returns the rest of the file. */
  finish(): Uint8Array {
    this.endPages();
    if (this.#groupRows > 0) this.#endGroup();
    writeIndexes(this.#file, this.#indexes);
    writeMetadata(this.#file, {
      version: 2,
      created_by: "millpond",
      schema: this.#root.elements,
      num_rows: BigInt(sumBy(this.#groups, (group) => Number(group.num_rows))),
      row_groups: this.#groups,
      metadata_length: 0,
      ...(this.#stamp && { key_value_metadata: [{ key: "millpond.stamp", value: this.#stamp }] }),
    });
    this.#file.appendUint32(MAGIC);
    return this.take();
  }

  #endGroup(): void {
    const [start, { leaves }] = [this.#file.offset, this.#root];
    const written = leaves.map(({ chunk }) => chunk.finish(this.#file));
    this.#indexes.push(...written);
    this.#groups.push({
      columns: written.map(({ chunk }) => chunk),
      num_rows: BigInt(this.#groupRows),
      total_byte_size: BigInt(sumBy(leaves, ({ chunk }) => chunk.bytes)),
      total_compressed_size: BigInt(this.#file.offset - start),
    });
    for (const leaf of leaves) leaf.startRowGroup();
    this.#groupRows = 0;
  }
}
