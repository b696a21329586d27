// A block is a few kilobytes of entries in id order, and is the unit of compression and of reading. The memtable,
// merges and compaction all pass entries on in this same encoding, and only this file decodes it.

import { deflateRawSync, inflateRawSync } from "node:zlib";
import { snappyCompressor, snappyUncompressor } from "hysnappy";
import { lowerBound } from "../../base/collections.ts";
import {
  asBuffer,
  ByteReader,
  type ByteWriter,
  compareBytes,
  compareToText,
  TextWindow,
  viewOf,
} from "../../bytes/bytes.ts";
import type { StateId } from "../../codec/key.ts";
import { ValueReader } from "../../codec/value-reader.ts";
import type { StateRecord } from "../keyed-store.ts";
import type { IdRange } from "../ranges.ts";

/** A record whose value is still encoded, in `bytes` from `start` to `end`. An empty value is a tombstone. */
export interface Entry {
  readonly id: StateId;
  readonly dueMs: number | undefined;
  readonly bytes: Uint8Array;
  readonly start: number;
  readonly end: number;
}

export function isLive(entry: Entry | undefined): entry is Entry {
  return entry !== undefined && entry.end > entry.start;
}

export function decodeRecord<V>({ id, dueMs, bytes, start }: Entry): StateRecord<V> {
  return { id, value: new ValueReader(bytes, start).read() as V, dueMs };
}

export function decodeLiveRecord<V>(entry: Entry): StateRecord<V> | undefined {
  return isLive(entry) ? decodeRecord(entry) : undefined;
}

/** Writes what lies between an entry's id and its value. NaN stands for no due time. */
export function writeEntryHeader(block: ByteWriter, dueMs: number, valueBytes: number): void {
  const isTimed = !Number.isNaN(dueMs);
  block.varint(valueBytes * 2 + (isTimed ? 1 : 0));
  if (isTimed) block.float64(dueMs);
}

const SNAPPY = 1;
const DEFLATE = 2;
/**
 * On small blocks Snappy is several times quicker than zlib, both ways. Blocks that hold one large value go to zlib,
 * because the memory of Snappy's WebAssembly module would grow to fit them and never shrink.
 */
const MAX_SNAPPY_BYTES = 32 * 1024;

let compress: ReturnType<typeof snappyCompressor> | undefined;
let uncompress: ReturnType<typeof snappyUncompressor> | undefined;

export function writeBlock(file: ByteWriter, entries: Uint8Array): void {
  const large = entries.length > MAX_SNAPPY_BYTES;
  compress ??= snappyCompressor();
  file.varint(large ? DEFLATE : SNAPPY);
  file.bytes(large ? deflateRawSync(entries, { level: 1 }) : compress(entries));
}

export function decompressBlock(stored: Buffer): Buffer {
  const packed = stored.subarray(1);
  if (stored[0] === DEFLATE) return inflateRawSync(packed);
  uncompress ??= snappyUncompressor();
  return asBuffer(uncompress(packed, new ByteReader(packed).varint()));
}

const RESTART_INTERVAL = 4;

/**
 * A cached block with restart points, as in LevelDB: the offsets of every few entries, for binary search. Gain: 10% on
 * a warm tick.
 */
export interface IndexedBlock {
  readonly entries: Buffer;
  readonly restarts: readonly number[];
}

export function indexBlock(entries: Buffer): IndexedBlock {
  const restarts: number[] = [];
  for (let at = 0, count = 0, end = entries.length; at < end; count++) {
    if (count % RESTART_INTERVAL === 0) restarts.push(at);
    const idBytes = entries[at] as number;
    const header = entries[at + 1 + idBytes] as number;
    // The id's length and the header are varints. Most are one byte, and need no reader. Gain: 8% on the aggregate step
    // of a cold tick.
    at = (idBytes | header) < 0x80 ? at + 2 + idBytes + bytesAfter(header) : endOfEntry(entries, at);
  }
  return { entries, restarts };
}

function endOfEntry(block: Buffer, start: number): number {
  const reader = new ByteReader(block, start);
  reader.skip(reader.varint());
  const header = reader.varint();
  return reader.at + bytesAfter(header);
}

/** The size of the due time, if any, and the value that follow an entry's header. */
function bytesAfter(header: number): number {
  return (header & 1) * 8 + (header >>> 1);
}

/** The part of a block whose ids are in the range, without a copy. */
export function sliceBlock(block: Buffer, { from, to }: IdRange): Buffer {
  const entry = new BlockIterator(block);
  entry.seek(from);
  const { start } = entry;
  entry.seek(to);
  return block.subarray(start, entry.start);
}

/** Steps through a block. Its fields give the offsets of the current entry's parts, so stepping allocates nothing. */
export class BlockIterator {
  /** The block, and a view of the same memory. */
  bytes!: Buffer;
  words!: DataView;
  start = 0;
  idStart = 0;
  idEnd = 0;
  valueStart = 0;
  end = 0;
  /** NaN if the entry has no due time. */
  dueMs = NaN;
  #reader!: ByteReader;
  #window!: TextWindow;
  readonly #restarts: readonly number[] | undefined;

  constructor(block: Buffer = Buffer.alloc(0), restarts?: readonly number[]) {
    this.#restarts = restarts;
    this.open(block);
  }

  get done(): boolean {
    return this.start >= this.bytes.length;
  }

  /** False for a tombstone. */
  get isLive(): boolean {
    return this.end > this.valueStart;
  }

  /** Moves to the first entry of another block. */
  open(block: Buffer): void {
    this.bytes = block;
    this.words = viewOf(block);
    this.#reader = new ByteReader(block);
    this.#window = new TextWindow();
    this.moveTo(0);
  }

  next(): void {
    this.moveTo(this.end);
  }

  /** Moves to the entry that starts at this offset. */
  moveTo(offset: number): void {
    this.start = offset;
    if (this.done) return;
    const reader = this.#reader;
    reader.at = offset;
    this.idStart = reader.skip(reader.varint());
    this.idEnd = reader.at;
    const header = reader.varint();
    this.dueMs = header & 1 ? this.words.getFloat64(reader.skip(8), true) : NaN;
    this.valueStart = reader.skip(header >>> 1);
    this.end = reader.at;
  }

  /** Moves forward to the first entry whose id is at or after `id`. Returns whether that entry has exactly this id. */
  seek(id: StateId): boolean {
    if (this.#restarts) this.#seekRestart(this.#restarts, id);
    let order = this.compareToId(id);
    for (; order < 0; order = this.compareToId(id)) this.next();
    return order === 0;
  }

  /** Compares the current entry's id with `id`. The end of the block sorts after every id. */
  compareToId(id: StateId): number {
    return this.done ? 1 : compareToText(this.bytes, this.idStart, this.idEnd, id);
  }

  compare(other: BlockIterator): number {
    return compareBytes(this.bytes, this.idStart, this.idEnd, other.bytes, other.idStart, other.idEnd);
  }

  id(): StateId {
    return this.#window.cut(this.bytes, this.idStart, this.idEnd);
  }

  /** The current entry as an object, which refers to the block's memory. Pass the id if it is already known. */
  entry(id = this.id()): Entry {
    const dueMs = Number.isNaN(this.dueMs) ? undefined : this.dueMs;
    return { id, dueMs, bytes: this.bytes, start: this.valueStart, end: this.end };
  }

  /** Appends the current entry to another block. */
  copyTo(block: ByteWriter): void {
    block.copy(this.words, this.start, this.end);
  }

  /** Moves to the last restart point before `id`, if that is ahead of the current entry. */
  #seekRestart(restarts: readonly number[], id: StateId): void {
    const { start } = this;
    const after = lowerBound(restarts.length, (index) => {
      this.moveTo(restarts[index] as number);
      return this.compareToId(id) <= 0;
    });
    this.moveTo(Math.max(start, restarts[after - 1] ?? 0));
  }
}
