// One store within a transaction: a memtable over the version's files. At commit it is written either as a delta or, if
// most of it has changed, as a new snapshot (a rewrite). `expire` chooses among three ways to delete what is due:
//
// - A store that is being rewritten anyway just leaves the due records out, and needs no tombstones.
// - If much is due, a sweep of the records finds them all, which is quicker than a lookup for each.
// - Otherwise, or if there are too many for one batch, the time index gives them a page at a time.

import { chunked } from "../base/collections.ts";
import { must } from "../base/errors.ts";
import { KEY_GROUPS, keyGroupOf, minId, type StateId } from "../codec/key.ts";
import { DueFinder } from "./expiry/due-finder.ts";
import { type Expired, ExpiredEntries, inDueOrder } from "./expiry/expired.ts";
import { END_OF_TIME, type TimeKey, timeKeyMs, timeKeyToHex } from "./expiry/time-index.ts";
import type { DueBudget, KeyedStore, PageHandler, Replaced, StateRecord } from "./keyed-store.ts";
import type { StateFile, StoreChange } from "./manifest.ts";
import { MemTable } from "./memtable.ts";
import { type JoinVisitor, mergeBlocks, mergeJoin } from "./merge.ts";
import { PAGE_KEYS, type PageSizer } from "./page-sizer.ts";
import { contains, type GroupRange, type IdRange, idsWithPrefix, width } from "./ranges.ts";
import { BlockIterator, decodeLiveRecord, decodeRecord, type Entry, isLive } from "./table/block.ts";
import { type BuiltFile, TableBuilder } from "./table/builder.ts";
import { overlay, type TableSet } from "./table-set.ts";
import type { Tuning } from "./tuning.ts";

const SCAN_PAGE_RECORDS = 2048;
const SCAN_PAGE_BYTES = 1024 * 1024;
/** A rewrite may read this many stored bytes for each byte that has changed. */
const REWRITE_RATIO = 1.5;
/**
 * Due records are scattered over the store, so each page may read every block again: small records want large pages.
 */
const MAX_EXPIRY_PAGE = 262_144;

interface Rewrite {
  readonly change: StoreChange;
  /** Undefined if the store has no records left. */
  readonly file: BuiltFile | undefined;
}

export class Store<V> implements KeyedStore<V> {
  readonly id: number;
  readonly sizer: PageSizer;
  #tables: TableSet;
  readonly #groups: GroupRange;
  readonly #tuning: Tuning;
  #memTable = new MemTable();
  #dueFinder: DueFinder<V>;
  #rewrite: Rewrite | undefined;
  #hasExpired = false;
  #hasFlushed = false;
  #addedRows = 0;
  #earliestCancelledMs = Infinity;

  constructor(id: number, tables: TableSet, groups: GroupRange, tuning: Tuning, sizer: PageSizer) {
    this.sizer = sizer;
    this.id = id;
    this.#tables = tables;
    this.#groups = groups;
    this.#tuning = tuning;
    this.#dueFinder = new DueFinder(tables, this.#memTable);
  }

  get encodedBytes(): number {
    return this.#memTable.encodedBytes;
  }

  get memoryBytes(): number {
    return this.#memTable.memoryBytes + (this.#rewrite?.file?.bytes.length ?? 0);
  }

  /**
   * Whether a new snapshot costs less than a delta and its later compaction, or than reading many small files again.
   */
  get needsRewrite(): boolean {
    if (this.#rewrite) return true;
    const changed = this.#memTable.fileBytes;
    const { rewriteFromBytes, maxFileBytes, gatherUpToBytes, gatherFromFiles } = this.#tuning;
    const { bytes, fileCount } = this.#tables;
    if (changed >= rewriteFromBytes) return bytes <= Math.min(changed * REWRITE_RATIO, maxFileBytes / 2);
    return changed > 0 && fileCount >= gatherFromFiles && bytes <= gatherUpToBytes;
  }

  async getMany(ids: readonly StateId[]): Promise<(StateRecord<V> | undefined)[]> {
    const memTable = this.#open();
    const decode = this.#decoder();
    if (!memTable.hasAny(ids)) return this.#tables.getMany(ids, decode);
    const written = ids.map((id) => memTable.get(id));
    const unwritten = ids.filter((_, index) => written[index] === undefined);
    const stored = await this.#tables.getMany(unwritten, decode);
    let next = 0;
    return written.map((entry) => (entry ? decode(entry) : stored[next++]));
  }

  getAllOf(keys: readonly StateId[]): Promise<StateRecord<V>[][]> {
    return this.#getRanges(keys.map(idsWithPrefix), false) as Promise<StateRecord<V>[][]>;
  }

  getSmallRanges(ranges: readonly IdRange[]): Promise<(StateRecord<V>[] | undefined)[]> {
    return this.#getRanges(ranges, true);
  }

  /** Sees only the writes that were made before its first page was asked for. */
  async *scan(within: StateId | IdRange = "", pageRecords = Infinity): AsyncGenerator<StateRecord<V>[]> {
    const range = typeof within === "string" ? idsWithPrefix(within) : within;
    const most = Math.min(pageRecords, SCAN_PAGE_RECORDS);
    let page: StateRecord<V>[] = [];
    let bytes = 0;
    for await (const block of mergeBlocks([[this.#open().snapshot(range)], this.#tables.scan(range)])) {
      for (const entry = new BlockIterator(block); !entry.done; entry.next()) {
        if (!entry.isLive) continue;
        bytes += entry.end - entry.valueStart;
        if (page.push(decodeRecord(entry.entry())) < most && bytes < SCAN_PAGE_BYTES) continue;
        yield page;
        page = [];
        bytes = 0;
      }
    }
    if (page.length > 0) yield page;
  }

  due(upToMs: number, limit: number): Promise<StateRecord<V>[]> {
    this.#open();
    return this.#dueFinder.due(upToMs, limit, this.sizer.meter);
  }

  put(id: StateId, value: V, dueMs: number | undefined, previous: Replaced): void {
    this.#checkWrite(id, dueMs);
    this.#open().put(id, value, dueMs);
    this.#countWrite(dueMs, previous);
  }

  putEncoded(id: StateId, value: Uint8Array, dueMs: number | undefined, previous: Replaced): void {
    this.#checkWrite(id, dueMs);
    this.#open().putEncoded(id, value, dueMs);
    this.#countWrite(dueMs, previous);
  }

  delete({ id, dueMs }: Pick<StateRecord, "id" | "dueMs">): void {
    this.#checkWrite(id, undefined);
    this.#open().delete(id);
    this.#addedRows--;
    this.#cancelTimer(dueMs);
  }

  async expire(upToMs: number, budget: DueBudget, onExpired?: PageHandler<V>): Promise<void> {
    const expired = budget.left > 0 ? await this.#expireInOnePass(upToMs, budget.left, Boolean(onExpired)) : undefined;
    if (expired) {
      budget.spend(expired.count);
      if (onExpired) for (const page of expired.pages()) await onExpired(page);
    } else {
      const deletePage = async (records: StateRecord<V>[]) => {
        for (const record of records) this.delete(record);
        if (onExpired) for (const page of chunked(records, PAGE_KEYS)) await onExpired(page);
      };
      await budget.drain(this, upToMs, deletePage, MAX_EXPIRY_PAGE);
    }
    this.#hasExpired = true;
  }

  /** Writes all the records as a snapshot, unless `expire` has already done so. */
  async rewrite(): Promise<Rewrite> {
    if (!this.#rewrite) await this.#rewriteWithout(NaN, 0, new ExpiredEntries(false));
    return must(this.#rewrite);
  }

  /** Adds the memtable to a file. Returns the first time key that it wrote. */
  writeMemTable(builder: TableBuilder): TimeKey {
    for (const block of this.#memTable.blocks()) builder.addBlock(block);
    return builder.endStore(this.id) ?? END_OF_TIME;
  }

  /** Empties the memtable, and from now on reads its writes from `file`. */
  replaceMemTable(file: StateFile, firstWritten: TimeKey): void {
    this.#tables = this.#tables.withFile(file);
    this.#memTable = new MemTable();
    this.#dueFinder = new DueFinder(this.#tables, this.#memTable, minId(this.#dueFinder.deadBefore, firstWritten));
    this.#hasFlushed = true;
  }

  /** Adds the memtable to the transaction's last delta. Returns undefined if the manifest need not change. */
  async finish(delta: TableBuilder): Promise<StoreChange | undefined> {
    const firstWritten = this.writeMemTable(delta);
    const change = { store: this.id, addedRows: this.#addedRows };
    const earliest = this.#tables.dueStarts().sort()[0];
    if (earliest !== undefined && this.#earliestDueMayHaveMoved(timeKeyMs(earliest))) {
      const dueCut = timeKeyToHex(await this.#dueFinder.firstStored(firstWritten, this.#tuning.maxStaleTimers));
      if (dueCut > timeKeyToHex(earliest)) return { ...change, dueCut };
    }
    return this.#memTable.count > 0 || this.#hasFlushed ? change : undefined;
  }

  async #getRanges(ranges: readonly IdRange[], onlySmall: boolean): Promise<(StateRecord<V>[] | undefined)[]> {
    const memTable = this.#open();
    const stored = await this.#tables.getRanges(ranges, onlySmall, this.sizer.meter);
    const lists: (StateRecord<V>[] | undefined)[] = [];
    for (const [index, entries] of stored.entries()) {
      const newest = entries && overlay(memTable.inRange(ranges[index] as IdRange), entries);
      lists.push(newest?.filter(isLive).map(decodeRecord<V>));
    }
    return lists;
  }

  /** Decodes live entries, and charges them to the page that is being read, if any. */
  #decoder(): (entry: Entry) => StateRecord<V> | undefined {
    const { meter } = this.sizer;
    return (entry) => {
      meter?.charge(entry);
      return decodeLiveRecord(entry);
    };
  }

  /** Expires by a rewrite or a sweep. Returns undefined, having changed nothing, if neither pays or too much is due. */
  async #expireInOnePass(upToMs: number, limit: number, keepsRecords: boolean): Promise<Expired<V> | undefined> {
    if (Number.isNaN(upToMs)) return undefined;
    if (this.needsRewrite) return this.#rewriteWithout(upToMs, limit, new ExpiredEntries(keepsRecords));
    // Deleting a record needs only its id and due time, so its value stays encoded. Gain: 10% on a join with a range.
    if (!keepsRecords) {
      const deleted = await this.#deleteBySweep(upToMs, limit, ({ id, dueMs }) => ({ id, dueMs }));
      return deleted && { count: deleted.length, pages: () => [] };
    }
    const records = await this.#deleteBySweep(upToMs, limit, decodeRecord<V>);
    return records && { count: records.length, pages: () => chunked(inDueOrder(records), SCAN_PAGE_RECORDS) };
  }

  async #deleteBySweep<T extends Pick<StateRecord, "id" | "dueMs">>(
    upToMs: number,
    limit: number,
    take: (entry: Entry) => T,
  ) {
    const records = await this.#dueFinder.sweep(upToMs, limit, this.#tuning.maxExpiredBytes, take);
    for (const record of records ?? []) this.delete(record);
    return records;
  }

  async #rewriteWithout(upToMs: number, limit: number, expired: ExpiredEntries<V>): Promise<Expired<V> | undefined> {
    const builder = new TableBuilder(this.#tuning, false);
    const writer = new SnapshotWriter(upToMs, builder, expired);
    for await (const _ of mergeJoin(this.#memTable.blocks(), this.#tables.sweep(), writer)) {
      if (expired.count > limit || expired.bytes > this.#tuning.maxExpiredBytes) return undefined;
    }
    builder.endStore(this.id);
    const addedRows = this.#addedRows - expired.count;
    this.#rewrite = {
      change: { store: this.id, addedRows, dueCut: timeKeyToHex(END_OF_TIME), rewritten: true },
      file: builder.records > 0 ? builder.finish() : undefined,
    };
    // Free the memory that the snapshot has replaced.
    this.#tables.uncache();
    this.#memTable = new MemTable();
    this.#dueFinder = new DueFinder(this.#tables, this.#memTable);
    return expired;
  }

  /** Whether the manifest's earliest due time may be stale. With several tasks, any of the others may have moved it. */
  #earliestDueMayHaveMoved(earliestMs: number): boolean {
    return this.#earliestCancelledMs <= earliestMs || this.#dueFinder.hasRead || width(this.#groups) < KEY_GROUPS;
  }

  #countWrite(dueMs: number | undefined, previous: Replaced): void {
    if (previous === undefined) this.#addedRows++;
    else if (previous.dueMs !== dueMs) this.#cancelTimer(previous.dueMs);
  }

  #cancelTimer(dueMs = Infinity): void {
    this.#earliestCancelledMs = Math.min(dueMs, this.#earliestCancelledMs);
  }

  #open(): MemTable {
    if (this.#hasExpired) throw new Error("Bug in Millpond: a store was used after expire().");
    return this.#memTable;
  }

  #checkWrite(id: StateId, dueMs: number | undefined): void {
    // Such a write would be in the task's delta, but no read would ever look for it there.
    if (!contains(this.#groups, keyGroupOf(id)))
      throw new Error("Bug in Millpond: a task wrote to another's key group.");
    if (Number.isNaN(dueMs)) throw new Error("Bug in Millpond: a record's due time is not a number.");
  }
}

/** Sends the newest entry of each id to the snapshot or, if it is due, to `expired`. Tombstones go to neither. */
class SnapshotWriter implements JoinVisitor {
  readonly #upToMs: number;
  readonly #snapshot: TableBuilder;
  readonly #expired: ExpiredEntries<unknown>;

  constructor(upToMs: number, snapshot: TableBuilder, expired: ExpiredEntries<unknown>) {
    this.#upToMs = upToMs;
    this.#snapshot = snapshot;
    this.#expired = expired;
  }

  visit(written: BlockIterator | undefined, stored: BlockIterator | undefined): void {
    const entry = (written ?? stored) as BlockIterator;
    if (!entry.isLive) return;
    if (entry.dueMs <= this.#upToMs) this.#expired.add(entry);
    else this.#snapshot.add(entry);
  }
}
