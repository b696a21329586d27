// The two-level index at the end of a state file. The root points to index pages, and each page points to blocks and
// holds their Bloom filter. A lookup therefore fetches only the pages that it needs.

import { lowerBound } from "../../base/collections.ts";
import { ByteReader, type ByteWriter, compareToText } from "../../bytes/bytes.ts";
import { checkFormat, STATE_FORMAT } from "../manifest.ts";
import type { IdRange } from "../ranges.ts";
import type { IndexedBlock } from "./block.ts";

const CHECKSUM_BYTES = 4;

/** The location and CRC-32 of a block, an index page or the root. */
export interface BlockHandle {
  readonly offset: number;
  readonly length: number;
  readonly checksum: number;
}

/** Points to the block or index page that holds the ids from `from` up to the next entry's `from`. */
export interface IndexEntry extends BlockHandle {
  readonly from: string;
}

/**
 * The entries of an index page or of the root, still encoded. A lookup touches few, so each is decoded only on demand.
 */
export class IndexEntries {
  readonly length: number;
  readonly #bytes: Buffer;
  /** Three numbers for each entry: the start and end of its `from`, and its block's offset. One more offset follows. */
  readonly #places: Uint32Array;

  constructor(reader: ByteReader) {
    this.length = reader.varint();
    this.#bytes = reader.buffer;
    const places = new Uint32Array(3 * this.length + 3);
    places[2] = reader.varint();
    for (let at = 0; at < 3 * this.length; at += 3) {
      places[at] = reader.skip(reader.varint());
      places[at + 1] = reader.at;
      places[at + 5] = (places[at + 2] as number) + reader.varint();
      reader.skip(CHECKSUM_BYTES);
    }
    this.#places = places;
  }

  at(index: number): BlockHandle {
    const offset = this.#places[3 * index + 2] as number;
    const reader = new ByteReader(this.#bytes, this.#places[3 * index + 1]);
    return { offset, length: reader.varint(), checksum: reader.uint32() };
  }

  slice(start = 0, end = this.length): BlockHandle[] {
    const handles: BlockHandle[] = [];
    for (let index = start; index < end; index++) handles.push(this.at(index));
    return handles;
  }

  /** Compares an entry's `from` with an id. The index one past the last entry sorts after every id. */
  compare(index: number, id: string): number {
    if (index >= this.length) return 1;
    return compareToText(this.#bytes, this.#places[3 * index] as number, this.#places[3 * index + 1] as number, id);
  }

  /** The last entry from `first` on whose `from` is at or before `id`, or else `first`. */
  find(id: string, first = 0): number {
    return first + lowerBound(this.length - first - 1, (at) => this.compare(first + 1 + at, id) <= 0);
  }

  /** The handles of the blocks or pages that may hold ids in the range. */
  within({ from, to }: IdRange): BlockHandle[] {
    const last = this.find(to);
    return this.length === 0 ? [] : this.slice(this.find(from), this.compare(last, to) < 0 ? last + 1 : last);
  }
}

export interface IndexPage {
  readonly blocks: IndexEntries;
  /** The Bloom filter. Empty if the file has none. */
  readonly filter: Uint8Array;
  /** A cache of the page's decompressed blocks, by position. */
  readonly unpacked: (IndexedBlock | undefined)[];
}

/** The index pages of each section. Their offsets count from the file's first page. */
export type RootIndex = ReadonlyMap<number, IndexEntries>;

export function recordSection(store: number): number {
  return store * 2;
}

export function timeSection(store: number): number {
  return store * 2 + 1;
}

export function writePage(writer: ByteWriter, blocks: readonly IndexEntry[], filter: Uint8Array): void {
  writeIndexEntries(writer, blocks);
  writer.bytes(filter);
}

/** The page keeps a reference to `bytes`. */
export function readPage(bytes: Buffer): IndexPage {
  const reader = new ByteReader(bytes);
  const blocks = new IndexEntries(reader);
  return { blocks, filter: bytes.subarray(reader.at), unpacked: new Array(blocks.length) };
}

export function writeRoot(writer: ByteWriter, root: ReadonlyMap<number, readonly IndexEntry[]>): void {
  writer.varint(STATE_FORMAT);
  writer.varint(root.size);
  for (const [section, pages] of root) {
    writer.varint(section);
    writeIndexEntries(writer, pages);
  }
}

export function readRoot(bytes: Buffer): RootIndex {
  const reader = new ByteReader(bytes);
  checkFormat(reader.varint());
  return new Map(Array.from({ length: reader.varint() }, () => [reader.varint(), new IndexEntries(reader)]));
}

function writeIndexEntries(writer: ByteWriter, entries: readonly IndexEntry[]): void {
  writer.varint(entries.length);
  writer.varint(entries[0]?.offset ?? 0);
  for (const { from, length, checksum } of entries) {
    writer.text(from);
    writer.varint(length);
    writer.uint32(checksum);
  }
}

/** With these settings the Bloom filter has about 1% false positives, and with twice the bits 0.03%. */
export const FILTER_BITS_PER_ID = 10;
const PROBES = 6;

/** Hashes the first `length` bytes of an id. */
export function bloomHash(id: string, length: number): number {
  let hash = 0x811c9dc5;
  for (let at = 0; at < length; at++) hash = Math.imul(hash ^ id.charCodeAt(at), 0x01000193);
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  return hash ^ (hash >>> 13);
}

export function buildFilter(hashes: readonly number[], bitsPerId: number): Uint8Array {
  const filter = new Uint8Array(Math.ceil((hashes.length * bitsPerId) / 8));
  for (const hash of hashes) {
    for (let probe = 0; probe < PROBES; probe++) {
      const bit = probeBit(hash, probe, filter);
      filter[bit >>> 3] = (filter[bit >>> 3] as number) | (1 << (bit & 7));
    }
  }
  return filter;
}

export function mayContain(filter: Uint8Array, hash: number): boolean {
  for (let probe = 0; probe < PROBES; probe++) {
    const bit = probeBit(hash, probe, filter);
    if (((filter[bit >>> 3] as number) & (1 << (bit & 7))) === 0) return false;
  }
  return true;
}

function probeBit(hash: number, probe: number, filter: Uint8Array): number {
  const step = (hash >>> 17) | (hash << 15);
  return ((hash + Math.imul(step, probe)) & 0x7fffffff) % (filter.length * 8);
}
