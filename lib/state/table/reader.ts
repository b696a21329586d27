import { lowerBound, sumBy } from "../../base/collections.ts";
import { keyLength } from "../../codec/key.ts";
import type { Fetcher, ReadPolicy } from "../io/fetcher.ts";
import { TableFile } from "../io/table-file.ts";
import type { StateFile } from "../manifest.ts";
import type { IdRange } from "../ranges.ts";
import { BlockIterator, decompressBlock, type Entry, sliceBlock } from "./block.ts";
import { type BlockHandle, bloomHash, type IndexEntries, type IndexPage, mayContain } from "./block-index.ts";

const SCAN_BYTES_PER_ID = 1024;
const READ_AHEAD_GROWTH = 8;
const SPARSE_IDS_PER_BLOCK = 8;
/** A larger block holds a large value, and is fetched only if no newer file has replaced that value. */
const LARGE_BLOCK_BYTES = 64 * 1024;
/** A range that spans more index pages than this covers one of them whole. */
const SMALL_RANGE_PAGES = 2;

/** Sorted ids to look up or, with `ends`, ranges of ids that each lie within one key. */
export interface Search {
  readonly ids: readonly string[];
  readonly ends?: readonly string[] | undefined;
  /** If set, a range that spans many blocks is not read, and its index is added here. */
  readonly large?: Set<number> | undefined;
  /** The ids' Bloom filter hashes, computed for the first file that has a filter. */
  hashes?: readonly number[];
}

/** One index entry, and the ids that may be under it, as indexes into the search. */
interface Probe {
  readonly index: number;
  readonly wanted: readonly number[];
}

interface PageProbe {
  readonly handle: BlockHandle;
  readonly page: IndexPage;
  readonly probes: readonly Probe[];
}

interface BlockProbe {
  readonly handle: BlockHandle;
  readonly wanted: readonly number[];
}

type Found = (index: number, entry: Entry) => void;

/** Waits for the lookups in newer files, and returns a test of whether one of them has found an id. */
type Shadows = () => Promise<(index: number) => boolean>;

/** Reads one section of one state file: a store's records, or its time index. */
export class SectionReader {
  readonly #file: TableFile;
  readonly #section: number;
  readonly #windowBytes: number;
  readonly #smallRangeBlocks: number;

  constructor(fetcher: Fetcher, file: StateFile, section: number, policy: ReadPolicy) {
    this.#file = new TableFile(fetcher, file, policy);
    this.#section = section;
    this.#windowBytes = fetcher.tuning.windowBytes;
    this.#smallRangeBlocks = fetcher.tuning.smallRangeBlocks;
  }

  /**
   * Looks up the `wanted` ids of the search. It takes at most three round trips (root, pages, blocks), and one more for
   * each further window of blocks.
   */
  async find(search: Search, wanted: readonly number[], found: Found, afterNewerFiles?: Shadows): Promise<void> {
    const root = (await this.#file.root(wanted.length)).get(this.#section);
    if (!root) return;
    const pageProbes = route(root, search, wanted, SMALL_RANGE_PAGES);
    const handles = pageProbes.map((probe) => root.at(probe.index));
    const pages = (await this.#file.pages(handles)).map((page, at): PageProbe => {
      const passed = applyBloomFilter((pageProbes[at] as Probe).wanted, search, page.filter);
      return {
        handle: handles[at] as BlockHandle,
        page,
        probes: route(page.blocks, search, passed, this.#smallRangeBlocks),
      };
    });
    // A read of few ids per block would spend most of its time decompressing, so it caches the decompressed blocks.
    // That halves a warm tick.
    if (this.#file.canKeepUnpacked && isSparse(pages)) {
      for (const page of pages) this.#searchUnpacked(page, search, found);
      return;
    }
    let probes = blockProbes(pages);
    const waits = this.#file.waitsForNewerFiles || probes.some(({ handle }) => handle.length > LARGE_BLOCK_BYTES);
    if (afterNewerFiles && waits) {
      const isShadowed = await afterNewerFiles();
      probes = probes.filter(({ wanted }) => !wanted.every(isShadowed));
    }
    for (const window of readAheadWindows(probes, (probe) => probe.handle, this.#windowBytes, this.#windowBytes)) {
      const blocks = await this.#file.blocks(window.map((probe) => probe.handle));
      for (const [at, probe] of window.entries())
        searchBlock(new BlockIterator(decompressBlock(blocks[at] as Buffer)), search, probe.wanted, found);
    }
  }

  #searchUnpacked({ handle, page, probes }: PageProbe, search: Search, found: Found): void {
    for (const { index, wanted } of probes) {
      const { entries, restarts } = this.#file.unpacked(handle, page, index);
      searchBlock(new BlockIterator(entries, restarts), search, wanted, found);
    }
  }

  /**
   * The entries in a range. `ids` estimates how many the caller will take: the read-ahead starts at that size, and
   * grows. If the range lies within one key, pass `key` to use the Bloom filters.
   */
  async *scan(range: IdRange, ids: number, key?: string): AsyncGenerator<Buffer> {
    for await (const blocks of this.blocks(range, ids, key)) {
      for (const [at, block] of blocks.entries()) {
        const mayOverrun = at === 0 || at === blocks.length - 1;
        yield mayOverrun ? sliceBlock(decompressBlock(block), range) : decompressBlock(block);
      }
    }
  }

  /** The stored size of the blocks that a scan of the range would read. It reads only the index. */
  async bytesIn(range: IdRange): Promise<number> {
    const root = await this.#file.root(1);
    const pages = await this.#file.pages(root.get(this.#section)?.within(range) ?? []);
    return sumBy(pages, (page) => sumBy(page.blocks.within(range), (block) => block.length));
  }

  /** The compressed blocks that overlap the range, a read-ahead window at a time. */
  async *blocks(range: IdRange, ids: number, key?: string): AsyncGenerator<Buffer[]> {
    const root = await this.#file.root(ids);
    const most = this.#windowBytes;
    let readAhead = Math.min(most, ids * SCAN_BYTES_PER_ID);
    const pageHandles = root.get(this.#section)?.within(range) ?? [];
    for (const handles of readAheadWindows(pageHandles, (page) => page, readAhead, most)) {
      const pages = await this.#file.pages(handles);
      const blocks = pages.flatMap((page) => (key && !mayHaveKey(page.filter, key) ? [] : page.blocks.within(range)));
      for (const window of readAheadWindows(blocks, (block) => block, readAhead, most)) {
        yield await this.#file.blocks(window);
        readAhead = Math.min(most, readAhead * READ_AHEAD_GROWTH);
      }
    }
  }
}

function searchBlock(entry: BlockIterator, { ids, ends }: Search, wanted: readonly number[], found: Found): void {
  for (const index of wanted) {
    const id = ids[index] as string;
    const isExact = entry.seek(id);
    if (ends) {
      const { start } = entry;
      for (; entry.compareToId(ends[index] as string) < 0; entry.next()) found(index, entry.entry());
      // The next range may overlap this one.
      entry.moveTo(start);
    } else if (isExact) found(index, entry.entry(id));
  }
}

/** Finds the index entries that the wanted ids lie under. A range that spans more than `most` of them is large. */
function route(entries: IndexEntries, { ids, ends, large }: Search, wanted: readonly number[], most: number): Probe[] {
  const probes: Probe[] = [];
  // The ranges that continue under the next index entry.
  let carried: readonly number[] = [];
  let index = 0;
  for (let start = 0; entries.length > 0 && (start < wanted.length || carried.length > 0); ) {
    index = carried.length > 0 ? index + 1 : entries.find(ids[wanted[start] as number] as string, index);
    const isUnder = (at: number) => entries.compare(index + 1, ids[wanted[start + at] as number] as string) > 0;
    const end = start + lowerBound(wanted.length - start, isUnder);
    const here = carried.length > 0 ? carried.concat(wanted.slice(start, end)) : wanted.slice(start, end);
    probes.push({ index, wanted: here });
    if (ends) carried = here.filter((range) => entries.compare(index + 1, ends[range] as string) < 0);
    if (large) {
      for (const range of carried) if (probes.at(-most)?.wanted.includes(range)) large.add(range);
      carried = carried.filter((range) => !large.has(range));
    }
    start = end;
  }
  return large?.size ? probes.filter((probe) => probe.wanted.some((range) => !large.has(range))) : probes;
}

function blockProbes(pages: readonly PageProbe[]): BlockProbe[] {
  const all: BlockProbe[] = [];
  for (const { page, probes } of pages) {
    for (const { index, wanted } of probes) all.push({ handle: page.blocks.at(index), wanted });
  }
  return all;
}

function isSparse(pages: readonly PageProbe[]): boolean {
  let room = 0;
  for (const { probes } of pages) for (const { wanted } of probes) room += SPARSE_IDS_PER_BLOCK - wanted.length;
  return room >= 0;
}

function applyBloomFilter(wanted: readonly number[], search: Search, filter: Uint8Array): readonly number[] {
  if (filter.length === 0) return wanted;
  search.hashes ??= search.ids.map(search.ends ? hashOfKey : hashOfId);
  const passed: number[] = [];
  for (const index of wanted) if (mayContain(filter, search.hashes[index] as number)) passed.push(index);
  return passed;
}

function hashOfId(id: string): number {
  return bloomHash(id, id.length);
}

function hashOfKey(id: string): number {
  return bloomHash(id, keyLength(id));
}

function mayHaveKey(filter: Uint8Array, id: string): boolean {
  return filter.length === 0 || mayContain(filter, hashOfKey(id));
}

/**
 * Splits items into read-ahead windows. The first holds about `firstBytes` of blocks, and later ones grow to
 * `mostBytes`.
 */
export function* readAheadWindows<T>(
  items: readonly T[],
  handleOf: (item: T) => BlockHandle,
  firstBytes: number,
  mostBytes: number,
) {
  let window: T[] = [];
  let bytes = 0;
  let limit = firstBytes;
  for (const item of items) {
    window.push(item);
    bytes += handleOf(item).length;
    if (bytes < limit) continue;
    yield window;
    window = [];
    bytes = 0;
    limit = Math.min(mostBytes, limit * READ_AHEAD_GROWTH);
  }
  if (window.length > 0) yield window;
}
