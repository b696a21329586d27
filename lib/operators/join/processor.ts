import { copyValue, flatten, lowerBound } from "../../base/collections.ts";
import { awaitAll } from "../../base/concurrency.ts";
import type { StateId } from "../../codec/key.ts";
import type { DueBudget, KeyedStore, StateRecord } from "../../state/keyed-store.ts";
import type { IdRange } from "../../state/ranges.ts";
import { Emitter } from "../keyed/emitter.ts";
import type { KeyPage } from "../keyed/grouping.ts";
import { pagesOfKeys } from "../keyed/pages.ts";
import type { KeyedItems, ProcessContext } from "../operator.ts";
import type { FreshRow } from "./fresh-rows.ts";
import { rangesInReach, rowId, upgradedId } from "./row-ids.ts";
import { padRow, RowJoiner } from "./rows.ts";
import {
  type BufferedRow,
  type JoinSide,
  type JoinSideName,
  type JoinSpec,
  type StoredRow,
  toStoredRow,
} from "./side.ts";

type Records = readonly StateRecord<StoredRow>[];

/** The buffered rows of one key on one side that the other side's fresh rows can match. */
interface StoredRows {
  readonly records: Records;
  /** Ranges of further records, which are too large to load at once. */
  readonly large: readonly IdRange[];
}

const NONE_STORED: StoredRows = { records: [], large: [] };

/** The rows of one key on one side. */
interface KeyRows extends StoredRows {
  readonly side: JoinSide;
  /** This batch's rows. */
  readonly fresh: readonly FreshRow[];
}

/** One task's batch of a join. */
export class JoinProcessor {
  readonly #left: JoinSide;
  readonly #right: JoinSide;
  readonly #context: ProcessContext;
  readonly #stores: Record<JoinSideName, KeyedStore<StoredRow>>;
  readonly #emitter: Emitter;
  readonly #isSemi: boolean;
  readonly #joiner: RowJoiner;

  constructor(options: JoinSpec, left: JoinSide, right: JoinSide, context: ProcessContext) {
    this.#left = left;
    this.#right = right;
    this.#context = context;
    this.#stores = { left: context.store(left.name), right: context.store(right.name) };
    this.#emitter = new Emitter(context);
    this.#isSemi = options.type === "leftSemi";
    this.#joiner = new RowJoiner(options.on);
  }

  /** Emits the matches of the fresh rows, and buffers those rows in state. */
  async join(blocks: readonly KeyedItems<FreshRow>[]): Promise<void> {
    for (const page of pagesOfKeys(blocks)) {
      const read = async (indexes: number[]) => ({ indexes, stored: await this.#read(page, indexes) });
      for await (const { indexes, stored } of this.#stores.left.sizer.pages([...page.ids.keys()], read)) {
        for (const [at, index] of indexes.entries()) {
          const fresh = page.itemsAt(index);
          const [left, right] = [keyRows(this.#left, fresh, stored[0][at]), keyRows(this.#right, fresh, stored[1][at])];
          await this.#joinKey(page.ids[index] as StateId, left, right);
        }
        await this.#emitter.flush();
      }
    }
  }

  /** Evicts the rows that can no longer match. On an outer side, emits those that never matched, padded with nulls. */
  async evict(budget: DueBudget): Promise<void> {
    for (const [input, side] of [this.#left, this.#right].entries()) {
      const padding = [...this.#otherSide(side).columns, ...this.#context.columnsSeen(1 - input)];
      const emitUnmatched = async (records: Records) => {
        for (const [row, timeMs, matched, origin] of records.map(({ value }) => value)) {
          this.#context.setOrigin?.(origin);
          if (!matched) this.#emitter.emit(padRow(row, padding), timeMs);
          if (this.#emitter.isFull) await this.#emitter.flush();
        }
      };
      await this.#storeOf(side).expire(this.#context.watermarkMs, budget, side.isOuter ? emitUnmatched : undefined);
    }
  }

  /** In Spark's order: fresh left rows probe the stored right rows, then fresh right rows probe all the left rows. */
  async #joinKey(key: StateId, left: KeyRows, right: KeyRows): Promise<void> {
    if (right.large.length > 0) await this.#scanLarge(right, (rights) => this.#match(this.#left, left.fresh, rights));
    if (left.large.length > 0) await this.#scanLarge(left, (lefts) => this.#matchFreshRight(lefts, right.fresh));
    const [storedLeft, storedRight] = [decode(left.side, left.records), decode(right.side, right.records)];
    if (storedRight.length > 0) await this.#match(this.#left, left.fresh, storedRight);
    // A semi join need not buffer a fresh left row that has already matched.
    const isKept = this.#isSemi ? left.fresh.map(({ matched }) => !matched) : undefined;
    const kept = isKept ? left.fresh.filter((_, index) => isKept[index]) : left.fresh;
    if (right.fresh.length > 0) await this.#matchFreshRight(flatten([storedLeft, kept]), right.fresh);
    this.#update(left.side, left.records, storedLeft);
    this.#update(right.side, right.records, storedRight);
    this.#insert(key, left, isKept);
    this.#insert(key, right);
  }

  async #scanLarge({ side, large }: KeyRows, match: (rows: BufferedRow[]) => Promise<void>): Promise<void> {
    // The ids with no time come first. Their range is scanned last, because `#update` moves its rows into the others.
    for (const range of large.toReversed()) {
      for await (const records of this.#storeOf(side).scan(range)) {
        const rows = decode(side, records);
        await match(rows);
        this.#update(side, records, rows);
        await this.#emitter.flush();
      }
    }
  }

  /** A semi join needs only one match for each left row, so there the left side probes. */
  #matchFreshRight(lefts: readonly BufferedRow[], rights: readonly BufferedRow[]): Promise<void> {
    return this.#isSemi ? this.#match(this.#left, lefts, rights) : this.#match(this.#right, rights, lefts);
  }

  async #match(side: JoinSide, rows: readonly BufferedRow[], others: readonly BufferedRow[]): Promise<void> {
    if (rows.length === 0 || others.length === 0) return;
    const { reach } = side;
    const [isLeft, other] = [side === this.#left, this.#otherSide(side)];
    const candidates = others.filter((row) => other.canMatch(row));
    if (reach) candidates.sort((a, b) => a.rangeMs - b.rangeMs);
    for (const row of rows) {
      if (!side.canMatch(row)) continue;
      const start = reach ? firstFrom(candidates, row.rangeMs + reach.fromMs) : 0;
      const end = reach ? firstFrom(candidates, row.rangeMs + reach.toMs + 1) : candidates.length;
      for (let at = start; at < end; at++) {
        const match = candidates[at] as BufferedRow;
        this.#emitMatch(isLeft ? row : match, isLeft ? match : row);
        if (this.#emitter.isFull) await this.#emitter.flush();
        if (this.#isSemi) break;
      }
    }
  }

  #emitMatch(left: BufferedRow, right: BufferedRow): void {
    const timeMs = Number.isNaN(left.timeMs) ? right.timeMs : left.timeMs;
    this.#context.setOrigin?.(left.origin, this.#isSemi ? undefined : right.origin);
    if (!this.#isSemi) this.#emitter.emit(this.#joiner.join(left.row, right.row), timeMs);
    else if (!left.matched) this.#emitter.emit(copyValue(left.row), left.timeMs);
    left.matched = this.#left.tracksMatches;
    right.matched = this.#right.tracksMatches;
  }

  /** No stored row has this batch's id, since the tools give rows from elsewhere an earlier one. */
  #insert(key: StateId, { side, fresh }: KeyRows, isKept?: readonly boolean[]): void {
    const [store, { batchId }] = [this.#storeOf(side), this.#context];
    for (const [entry, row] of fresh.entries()) {
      if (isKept?.[entry] ?? true) row.insertInto(store, rowId(key, row.rangeMs, batchId, entry));
    }
  }

  /** Rewrites a stored row only when it has just had its first match, or to give it an id that has its time. */
  #update(side: JoinSide, records: Records, rows: readonly BufferedRow[]): void {
    const store = this.#storeOf(side);
    for (const [index, record] of records.entries()) {
      const row = rows[index] as BufferedRow;
      const id = upgradedId(record.id, row.rangeMs);
      const [, , wasMatched] = record.value;
      if (id !== record.id) store.delete(record);
      else if (wasMatched || !row.matched) continue;
      store.put(id, toStoredRow(row), record.dueMs, id === record.id ? record : undefined);
    }
  }

  /** For the left side and the right, the stored rows of each of these keys of the page. */
  #read(page: KeyPage<FreshRow>, indexes: readonly number[]) {
    const ranges: Record<JoinSideName, IdRange[][]> = { left: [], right: [] };
    for (const index of indexes) {
      const [key, fresh] = [page.ids[index] as StateId, page.itemsAt(index)];
      ranges.left.push(rangesProbedBy(this.#right, key, fresh));
      ranges.right.push(rangesProbedBy(this.#left, key, fresh));
    }
    return awaitAll([readRanges(this.#stores.left, ranges.left), readRanges(this.#stores.right, ranges.right)]);
  }

  #otherSide(side: JoinSide): JoinSide {
    return side === this.#left ? this.#right : this.#left;
  }

  #storeOf(side: JoinSide): KeyedStore<StoredRow> {
    return this.#stores[side.name];
  }
}

function keyRows(side: JoinSide, fresh: readonly FreshRow[], { records, large } = NONE_STORED): KeyRows {
  return { side, fresh: fresh.filter((row) => row.side === side), records, large };
}

/** The ranges of the other side's ids that hold what this side's rows among `fresh` can match. */
function rangesProbedBy(side: JoinSide, key: StateId, fresh: readonly FreshRow[]): IdRange[] {
  const times = fresh.filter((row) => row.side === side && side.canMatch(row)).map((row) => row.rangeMs);
  return rangesInReach(key, times, side.reach);
}

/** Reads each key's ranges. */
async function readRanges(store: KeyedStore<StoredRow>, byKey: readonly IdRange[][]): Promise<StoredRows[]> {
  const found = await store.getSmallRanges(flatten(byKey));
  let next = 0;
  const stored: StoredRows[] = [];
  for (const ranges of byKey) {
    const lists: Records[] = [];
    const large: IdRange[] = [];
    for (const range of ranges) {
      const list = found[next++];
      if (!list) large.push(range);
      else if (list.length > 0) lists.push(list);
    }
    stored.push(lists.length + large.length > 0 ? { records: flatten(lists), large } : NONE_STORED);
  }
  return stored;
}

function decode(side: JoinSide, records: Records): BufferedRow[] {
  return records.map(({ value }) => side.joinRow(...value));
}

/** The index of the first row at or after a time. */
function firstFrom(rows: readonly BufferedRow[], timeMs: number): number {
  return lowerBound(rows.length, (index) => (rows[index] as BufferedRow).rangeMs < timeMs);
}
