import { crc32 } from "node:zlib";
import { sumBy } from "../../base/collections.ts";
import { ByteReader, ByteWriter } from "../../bytes/bytes.ts";
import { ByteList, NumberList, pickNumbers } from "../../bytes/lists.ts";
import { numberOrder } from "../../bytes/sort.ts";
import { keyLength } from "../../codec/key.ts";
import { TIME_BYTES, type TimeKey, timeKey, timeKeyAfter, timeKeyToHex, writeTime } from "../expiry/time-index.ts";
import type { FilePart, FileSummary } from "../manifest.ts";
import type { Tuning } from "../tuning.ts";
import { BlockIterator, writeBlock } from "./block.ts";
import {
  type BlockHandle,
  bloomHash,
  buildFilter,
  FILTER_BITS_PER_ID,
  type IndexEntry,
  recordSection,
  timeSection,
  writePage,
  writeRoot,
} from "./block-index.ts";

/** The size of an index entry's length and checksum. */
const HANDLE_BYTES = 7;
/** Beside records of this stored size, a Bloom filter of twice the bits takes little room. */
const LARGE_RECORD_BYTES = 40;
/** A key group is hot in a file if it has more than this, and more than a sixteenth of the file. */
const HOT_GROUP_BYTES = 32 * 1024;

export interface BuiltFile {
  readonly bytes: Uint8Array;
  readonly summary: FileSummary;
}

/**
 * Builds a state file in memory. For each store, in order of store id: `add` its entries in id order, then `endStore`.
 */
export class TableBuilder {
  records = 0;
  #tombstones = 0;
  readonly #output: Output;
  readonly #filtered: boolean;
  readonly #root = new Map<number, readonly IndexEntry[]>();
  readonly #parts: FilePart[] = [];
  #section: SectionBuilder;
  #storeStart = 0;
  /** The current store's records that have a due time. */
  #dueTimes = new NumberList();
  #dueIds = new ByteList();

  constructor(tuning: Tuning, filtered: boolean) {
    this.#output = { tuning, blocks: new ByteWriter(), pages: new ByteWriter(), hot: { group: 0, bytes: 0 } };
    this.#filtered = filtered;
    this.#section = new SectionBuilder(this.#output, filtered);
  }

  get length(): number {
    return this.#output.blocks.length;
  }

  add(entry: BlockIterator): void {
    this.#section.add(entry);
    this.records++;
    if (!entry.isLive) this.#tombstones++;
    if (Number.isNaN(entry.dueMs)) return;
    this.#dueTimes.push(entry.dueMs);
    this.#dueIds.add(entry.words, entry.idStart, entry.idEnd);
  }

  addBlock(block: Buffer, { dropTombstones = false } = {}): void {
    for (const entry = new BlockIterator(block); !entry.done; entry.next()) {
      if (entry.isLive || !dropTombstones) this.add(entry);
    }
  }

  /** Writes the store's index and time index. Returns its first time key, if any record has a due time. */
  endStore(store: number): TimeKey | undefined {
    const pages = this.#section.finish();
    if (pages.length === 0) return undefined;
    this.#root.set(recordSection(store), pages);
    const due = this.#writeTimeIndex(store);
    const part = { store, bytes: this.length - this.#storeStart };
    this.#parts.push(due ? { ...part, due: [timeKeyToHex(due.from), timeKeyToHex(due.to)] } : part);
    this.#section = new SectionBuilder(this.#output, this.#filtered);
    this.#storeStart = this.length;
    [this.#dueTimes, this.#dueIds] = [new NumberList(), new ByteList()];
    return due?.from;
  }

  finish(): BuiltFile {
    const { blocks: file, pages } = this.#output;
    const pagesAt = file.length;
    file.bytes(pages.view());
    const rootAt = file.length;
    writeRoot(file, this.#root);
    const { checksum } = handleFrom(file, rootAt);
    const { hot } = this.#output;
    const isHot = hot.bytes > Math.max(HOT_GROUP_BYTES, pagesAt / 16);
    const counts = { records: this.records, tombstones: this.#tombstones, ...(isHot && { hot }) };
    return { bytes: file.view(), summary: { pagesAt, rootAt, checksum, ...counts, parts: this.#parts } };
  }

  #writeTimeIndex(store: number): { from: TimeKey; to: TimeKey } | undefined {
    const order = numberOrder(this.#dueTimes.view());
    if (order.length === 0) return undefined;
    const [times, ids] = [pickNumbers(this.#dueTimes.view(), order), this.#dueIds.pick(order)];
    const section = new SectionBuilder(this.#output, false);
    addTimeKeys(section, times, ids);
    this.#root.set(timeSection(store), section.finish());
    return { from: timeKeyAt(times, ids, 0), to: timeKeyAfter(times.at(-1) as number) };
  }
}

/** An entry of the time index has a time key as its id, and an empty value. */
function addTimeKeys(section: SectionBuilder, times: Float64Array, ids: ByteList): void {
  const { block } = section;
  for (let at = 0; at < ids.length; at++) {
    if (section.isFull) section.startBlock(timeKeyAt(times, ids, at - 1), timeKeyAt(times, ids, at));
    block.varint(TIME_BYTES + ids.endOf(at) - ids.startOf(at));
    writeTime(block, times[at] as number);
    block.copy(ids.words, ids.startOf(at), ids.endOf(at));
    block.varint(0);
  }
}

function timeKeyAt(times: Float64Array, ids: ByteList, at: number): TimeKey {
  return timeKey(times[at] as number, ids.textAt(at));
}

interface Output {
  readonly tuning: Tuning;
  readonly blocks: ByteWriter;
  readonly pages: ByteWriter;
  /** The key group in which the most bytes of consecutive blocks have started so far. */
  hot: NonNullable<FileSummary["hot"]>;
}

/** The handle of what has been written from `offset` on. */
function handleFrom(writer: ByteWriter, offset: number): BlockHandle {
  return { offset, length: writer.length - offset, checksum: crc32(writer.view().subarray(offset)) };
}

/** Cuts one section's sorted entries into blocks, and their index entries into pages. */
class SectionBuilder {
  readonly block = new ByteWriter();
  readonly #output: Output;
  readonly #filtered: boolean;
  readonly #pages: IndexEntry[] = [];
  #blockFrom = "";
  /** The key group in which the current block starts, and the offset of the first block that starts in it. */
  #group = { number: -1, start: 0 };
  /** Where the block's last entry starts. */
  #lastAt = 0;
  #blocks: IndexEntry[] = [];
  #indexBytes = 0;
  #hashes: number[] = [];
  #lastKeyHash: number | undefined;

  constructor(output: Output, filtered: boolean) {
    this.#output = output;
    this.#filtered = filtered;
  }

  get isFull(): boolean {
    return this.block.length >= this.#output.tuning.blockBytes;
  }

  /** Ends the current block, whose last id is `last`, and starts one for `next`. */
  startBlock(last: string, next: string): void {
    this.#endBlock();
    const pageBytes = this.#indexBytes + (this.#hashes.length * FILTER_BITS_PER_ID) / 8;
    if (pageBytes >= this.#output.tuning.pageBytes) this.#endPage();
    this.#blockFrom = separator(last, next);
  }

  add(entry: BlockIterator): void {
    if (this.isFull) {
      this.startBlock(this.#lastId(), entry.id());
      this.#measureGroup(entry.words.getUint16(entry.idStart));
    }
    this.#lastAt = this.block.length;
    entry.copyTo(this.block);
    if (this.#filtered) this.#addToFilter(entry.id());
  }

  #measureGroup(group: number): void {
    const output = this.#output;
    if (group !== this.#group.number) this.#group = { number: group, start: output.blocks.length };
    const bytes = output.blocks.length - this.#group.start;
    if (bytes > output.hot.bytes) output.hot = { group, bytes };
  }

  #lastId(): string {
    return new ByteReader(this.block.view(), this.#lastAt).text();
  }

  finish(): IndexEntry[] {
    if (this.block.length === 0) return [];
    this.#endBlock();
    this.#endPage();
    return this.#pages;
  }

  /**
   * The filter holds each key as well as each id, so that it can also rule out a lookup of all the records of a key.
   */
  #addToFilter(id: string): void {
    const length = keyLength(id);
    const keyHash = bloomHash(id, length);
    if (keyHash !== this.#lastKeyHash) this.#hashes.push(keyHash);
    this.#lastKeyHash = keyHash;
    if (length < id.length) this.#hashes.push(bloomHash(id, id.length));
  }

  #endBlock(): void {
    const { blocks } = this.#output;
    const offset = blocks.length;
    writeBlock(blocks, this.block.view());
    this.#blocks.push({ from: this.#blockFrom, ...handleFrom(blocks, offset) });
    this.#indexBytes += this.#blockFrom.length + HANDLE_BYTES;
    this.block.length = 0;
  }

  #endPage(): void {
    const { pages } = this.#output;
    const hasLargeRecords = sumBy(this.#blocks, (block) => block.length) > LARGE_RECORD_BYTES * this.#hashes.length;
    const filter = buildFilter(this.#hashes, FILTER_BITS_PER_ID * (hasLargeRecords ? 2 : 1));
    const offset = pages.length;
    writePage(pages, this.#blocks, filter);
    this.#pages.push({ from: this.#blocks[0]?.from ?? "", ...handleFrom(pages, offset) });
    this.#blocks = [];
    this.#indexBytes = 0;
    this.#hashes = [];
    this.#lastKeyHash = undefined;
  }
}

/** The shortest prefix of `next` that sorts after `last`. */
function separator(last: string, next: string): string {
  let shared = 0;
  while (last.charCodeAt(shared) === next.charCodeAt(shared)) shared++;
  return next.slice(0, shared + 1);
}
