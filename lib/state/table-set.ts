// The read path of the LSM tree. A point lookup asks every file that covers the key's group, in parallel, and keeps the
// entry from the newest. A scan merges the files' sorted runs.

import { groupAdjacent, lowerBound, sumBy } from "../base/collections.ts";
import { mapConcurrent } from "../base/concurrency.ts";
import { must } from "../base/errors.ts";
import { ByteWriter } from "../bytes/bytes.ts";
import { compareIds, idOrder, keyGroupOf, maxId, type StateId } from "../codec/key.ts";
import { TIME_BYTES, type TimeKey, timeKeyAfter, timeKeyFromHex, timeKeyMs } from "./expiry/time-index.ts";
import type { Fetcher, ReadPolicy } from "./io/fetcher.ts";
import { findPart, type StateFile, storeBytes } from "./manifest.ts";
import { type Blocks, mergeBlocks } from "./merge.ts";
import type { ReadMeter } from "./page-sizer.ts";
import {
  contains,
  type GroupRange,
  type IdRange,
  idRangeOfGroups,
  idsWithPrefix,
  intersect,
  isWithinKey,
  overlaps,
  withinGroups,
} from "./ranges.ts";
import { BlockIterator, decompressBlock, type Entry } from "./table/block.ts";
import { recordSection, timeSection } from "./table/block-index.ts";
import { type Search, SectionReader } from "./table/reader.ts";

const FILES_AT_ONCE = 128;
const BULK_FILES_AT_ONCE = 8;
/** The assumed number of ids in a scan of one key or of a time index, which sizes the first read-ahead. */
const SHORT_SCAN_IDS = 8;
/**
 * Following one byte of a time index, with its random lookups, costs about as much as scanning this many bytes of
 * records.
 */
const SWEEP_GAIN = 32;

/**
 * Reads one store from a set of state files, within a range of key groups. Entries stay encoded, and include
 * tombstones.
 */
export class TableSet {
  readonly #fetcher: Fetcher;
  readonly #store: number;
  readonly #groups: GroupRange;
  /** Newest first, each narrowed to the requested key groups. */
  readonly #files: readonly StateFile[];

  constructor(fetcher: Fetcher, files: readonly StateFile[], store: number, groups: GroupRange) {
    this.#fetcher = fetcher;
    this.#store = store;
    this.#groups = groups;
    this.#files = files
      .filter((file) => findPart(file, store) && overlaps(file.groups, groups))
      .map((file) => ({ ...file, groups: intersect(file.groups, groups) }));
  }

  /** The estimated size of the store in these files. */
  get bytes(): number {
    return storeBytes(this.#files, this.#store);
  }

  get fileCount(): number {
    return this.#files.length;
  }

  /** Evicts from the cache the files that a rewrite is about to replace. */
  uncache(): void {
    for (const file of this.#files) if (file.parts.length === 1) this.#fetcher.cache.deleteSuffix(file);
  }

  /** Maps the newest entry of each id with `take`. A retained entry keeps its whole block in memory. */
  async getMany<T>(ids: readonly StateId[], take: (entry: Entry) => T): Promise<(T | undefined)[]> {
    const entries = new Array<T | undefined>(ids.length).fill(undefined);
    if (this.#files.length === 0) return entries;
    const { order, ...search } = sortIds(ids);
    const policy = this.#fetcher.readPolicy(this.#files, ids.length);
    const ages = new Float64Array(ids.length).fill(-1);
    const bulk = ids.length >= this.#fetcher.tuning.bulkIds;
    const lookups: { file: StateFile; done: Promise<void> }[] = [];
    for (const wave of bulk ? byAge(this.#files) : [this.#files]) {
      await mapConcurrent(wave, bulk ? BULK_FILES_AT_ONCE : FILES_AT_ONCE, async (file) => {
        const wanted = indexesIn(search, file.groups, ages, file.age);
        if (wanted.length === 0) return;
        const isShadowed = (index: number) => (ages[index] as number) > file.age;
        const afterNewerFiles = async () => {
          const newer = lookups.filter(
            (other) => other.file.age > file.age && overlaps(other.file.groups, file.groups),
          );
          await Promise.all(newer.map(({ done }) => done));
          return isShadowed;
        };
        const found = (index: number, entry: Entry) => {
          if (isShadowed(index)) return;
          ages[index] = file.age;
          entries[order[index] as number] = take(entry);
        };
        const done = this.#records(file, policy).find(search, wanted, found, afterNewerFiles);
        lookups.push({ file, done });
        await done;
      });
    }
    return entries;
  }

  /** For each range, the newest entry of each id in it, in order. With `onlySmall`, undefined for a large range. */
  async getRanges(ranges: readonly IdRange[], onlySmall: boolean, meter?: ReadMeter): Promise<(Entry[] | undefined)[]> {
    const lists: (Entry[] | undefined)[] = ranges.map(() => []);
    if (this.#files.length === 0) return lists;
    const { order, ids } = sortIds(ranges.map(({ from }) => from));
    const ends = ids.map((_, place) => (ranges[order[place] as number] as IdRange).to);
    const search: Search = { ids, ends, large: onlySmall ? new Set() : undefined };
    const policy = this.#fetcher.readPolicy(this.#files, ranges.length);
    const bulk = ranges.length >= this.#fetcher.tuning.bulkIds;
    const finds = await mapConcurrent(this.#files, bulk ? BULK_FILES_AT_ONCE : FILES_AT_ONCE, async (file) => {
      const found = { indexes: [] as number[], lists: [] as Entry[][] };
      const wanted = indexesIn(search, file.groups);
      if (wanted.length === 0) return found;
      await this.#records(file, policy).find(search, wanted, (index, entry) => {
        meter?.charge(entry);
        if (found.indexes.at(-1) === index) found.lists.at(-1)?.push(entry);
        else {
          found.indexes.push(index);
          found.lists.push([entry]);
        }
      });
      return found;
    });
    for (const found of finds) {
      for (const [place, index] of found.indexes.entries()) {
        const at = order[index] as number;
        lists[at] = overlay(lists[at] as Entry[], found.lists[place] as Entry[]);
      }
    }
    for (const index of search.large ?? []) lists[order[index] as number] = undefined;
    return lists;
  }

  /** The newest entry of each id in the range. */
  scan(range: IdRange): Blocks {
    return this.#scan(range, this.#fetcher.readPolicy(this.#files, scanSize(range)));
  }

  #scan(range: IdRange, policy: ReadPolicy): Blocks {
    const files = this.#files.filter((file) => withinGroups(range, file.groups));
    return mergeBlocks(sortedRuns(files).map((run) => this.#scanRun(run, range, policy)));
  }

  async *#scanRun(run: readonly StateFile[], range: IdRange, policy: ReadPolicy): AsyncGenerator<Buffer> {
    const key = isWithinKey(range) ? range.from : undefined;
    for (const file of run) {
      yield* this.#records(file, policy).scan(must(withinGroups(range, file.groups)), scanSize(range), key);
    }
  }

  /** Like `scan`, for a single pass over the whole store. It fetches little beyond the requested key groups. */
  sweep(): Blocks {
    return this.#scan(idsWithPrefix(""), this.#sweepPolicy);
  }

  /** The same store with one more file, which is the newest. */
  withFile(file: StateFile): TableSet {
    return new TableSet(this.#fetcher, [file, ...this.#files], this.#store, file.groups);
  }

  get #sweepPolicy(): ReadPolicy {
    return { requestBytes: this.#fetcher.tuning.requestBytes, wholeFiles: false, isOnePass: true };
  }

  /** The first possibly live time key of each file. */
  dueStarts(): TimeKey[] {
    return this.#files.flatMap((file) => this.#dueStart(file) ?? []);
  }

  /** Merges the files' time indexes. An entry's id is a time key, which is dead if its record has since changed. */
  timeIndex({ from, to }: IdRange): Blocks {
    const policy = this.#fetcher.readPolicy(this.#files, SHORT_SCAN_IDS);
    const streams = this.#files.flatMap((file) => {
      const start = this.#dueStart(file);
      if (start === undefined || maxId(start, from) >= to) return [];
      const reader = new SectionReader(this.#fetcher, file, timeSection(this.#store), policy);
      return [reader.scan({ from: maxId(start, from), to }, SHORT_SCAN_IDS)];
    });
    // Filtered after the merge, which needs the next entry of every file. A file that has lost a hot key group to
    // compaction would otherwise be read to its end, in search of an entry of another group.
    return timeKeysInGroups(mergeBlocks(streams), this.#groups);
  }

  /** Whether so much is due that scanning the records (`sweepDue`) is quicker than following the time indexes. */
  async isMuchDue(upToMs: number): Promise<boolean> {
    const to = timeKeyAfter(upToMs);
    const files = this.#filesDueBefore(to);
    const { sweepFromBytes } = this.#fetcher.tuning;
    const fileBytes = sumBy(files, ({ file }) => findPart(file, this.#store)?.bytes ?? 0);
    if (files.length === 0 || fileBytes < sweepFromBytes) return false;
    const policy = this.#fetcher.readPolicy(this.#files, SHORT_SCAN_IDS);
    const sizes = await mapConcurrent(files, FILES_AT_ONCE, ({ file, from }) =>
      new SectionReader(this.#fetcher, file, timeSection(this.#store), policy).bytesIn({ from, to }),
    );
    return sumBy(sizes, (bytes) => bytes) >= Math.max(sweepFromBytes, fileBytes / SWEEP_GAIN);
  }

  /**
   * Scans for the entries that are due, that no newer file shadows, and that `wanted` accepts. Each page is in id
   * order.
   */
  async *sweepDue(upToMs: number, wanted: (id: StateId) => boolean): AsyncGenerator<Entry[]> {
    const policy = this.#sweepPolicy;
    for (const { file, from } of this.#filesDueBefore(timeKeyAfter(upToMs))) {
      const newerFiles = this.#files.filter((other) => other.age > file.age);
      const newer = new TableSet(this.#fetcher, newerFiles, this.#store, file.groups);
      const fromMs = timeKeyMs(from);
      for await (const blocks of this.#records(file, policy).blocks(
        idRangeOfGroups(file.groups),
        Number.MAX_SAFE_INTEGER,
      )) {
        const due: Entry[] = [];
        for (const block of blocks) {
          for (const entry = new BlockIterator(decompressBlock(block)); !entry.done; entry.next()) {
            if (!(entry.dueMs >= fromMs && entry.dueMs <= upToMs)) continue;
            const id = entry.id();
            if (contains(file.groups, keyGroupOf(id)) && wanted(id)) due.push(entry.entry(id));
          }
        }
        const ids = due.map(({ id }) => id);
        const hidden = await newer.getMany(ids, () => true);
        yield due.filter((_, index) => !hidden[index]);
      }
    }
  }

  #filesDueBefore(end: TimeKey): { file: StateFile; from: TimeKey }[] {
    return this.#files.flatMap((file) => {
      const from = this.#dueStart(file);
      return from !== undefined && from < end ? [{ file, from }] : [];
    });
  }

  #dueStart(file: StateFile): TimeKey | undefined {
    const due = findPart(file, this.#store)?.due;
    return due && timeKeyFromHex(due[0]);
  }

  #records(file: StateFile, policy: ReadPolicy): SectionReader {
    return new SectionReader(this.#fetcher, file, recordSection(this.#store), policy);
  }
}

function scanSize(range: IdRange): number {
  return isWithinKey(range) ? SHORT_SCAN_IDS : Number.MAX_SAFE_INTEGER;
}

function sortIds(ids: readonly StateId[]): { order: Uint32Array; ids: StateId[] } {
  const order = idOrder(ids);
  return { order, ids: ids.map((_, place) => ids[order[place] as number] as StateId) };
}

/**
 * The indexes of the search's ids in these key groups. With `ages`, skips ids already found at `age` or a newer one.
 */
function indexesIn({ ids }: Search, groups: GroupRange, ages?: Float64Array, age = 0): number[] {
  const firstOf = (group: number) => lowerBound(ids.length, (index) => keyGroupOf(ids[index] as StateId) < group);
  const indexes: number[] = [];
  for (let index = firstOf(groups.start), end = firstOf(groups.end); index < end; index++) {
    if (!ages || (ages[index] as number) < age) indexes.push(index);
  }
  return indexes;
}

function byAge(files: readonly StateFile[]): StateFile[][] {
  return groupAdjacent(files, (last, file) => last.age === file.age);
}

/** Groups the files into sorted runs. A run's files are read one after another, so a scan has few open at once. */
function sortedRuns(files: readonly StateFile[]): StateFile[][] {
  return groupAdjacent(files, (last, file) => last.age === file.age && last.groups.end <= file.groups.start);
}

async function* timeKeysInGroups(blocks: Blocks, groups: GroupRange): AsyncGenerator<Buffer> {
  for await (const block of blocks) {
    const kept = new ByteWriter(Buffer.allocUnsafe(block.length));
    for (const entry = new BlockIterator(block); !entry.done; entry.next()) {
      if (contains(groups, block.readUInt16BE(entry.idStart + TIME_BYTES))) entry.copyTo(kept);
    }
    yield kept.view();
  }
}

/** One key's entries from two sources, in id order. A newer entry shadows an older one with the same id. */
export function overlay(newer: Entry[], older: Entry[]): Entry[] {
  if (newer.length === 0 || older.length === 0) return newer.length === 0 ? older : newer;
  const sorted = newer.concat(older).sort((a, b) => compareIds(a.id, b.id));
  return sorted.filter((entry, at) => at === 0 || entry.id !== sorted[at - 1]?.id);
}
