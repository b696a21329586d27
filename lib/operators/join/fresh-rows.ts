// A batch's rows on their way to a join. Each is encoded once, before the shuffle, as it will be stored. It is decoded
// only if it has a match.

import { must } from "../../base/errors.ts";
import { MAX_PADDED_COLUMNS } from "../../base/limits.ts";
import { ByteList, NumberList } from "../../bytes/lists.ts";
import { encodeId, type StateId } from "../../codec/key.ts";
import { ValueReader } from "../../codec/value-reader.ts";
import type { KeyedStore } from "../../state/keyed-store.ts";
import { NO_ITEMS, ValueListWriter } from "../keyed/encoded-items.ts";
import type { CombineContext, Combiner, Items, KeyedItems, RowOrigin } from "../operator.ts";
import { asRow, type Row } from "./rows.ts";
import { type BufferedRow, type JoinSide, type StoredRow, toStoredRow } from "./side.ts";

export class JoinCombiner implements Combiner<null> {
  readonly #side: JoinSide;
  readonly #context: CombineContext;
  readonly #ids = new ByteList();
  readonly #values = new ValueListWriter();
  readonly #eventTimes = new NumberList();
  readonly #rangeTimes = new NumberList();
  readonly #columnsSeen: Set<string> | undefined;

  constructor(side: JoinSide, context: CombineContext) {
    this.#side = side;
    this.#context = context;
    this.#columnsSeen = side.pads ? new Set() : undefined;
  }

  add(row: unknown, eventTimeMs: number): void {
    const [side, seen] = [this.#side, this.#columnsSeen];
    const item = side.joinRow(asRow(row), eventTimeMs, false);
    const key = side.keyOf(item.row);
    if (seen && seen.size < MAX_PADDED_COLUMNS) for (const name in item.row) seen.add(name);
    if (!side.isOuter && !side.isMatchable(key, item)) return;
    if (item.timeMs <= this.#context.lateMs) return void this.#context.late(row);
    const id = encodeId(key);
    this.#values.addTuple(toStoredRow(item));
    this.#ids.add(id.words, 0, id.length);
    this.#eventTimes.push(item.timeMs);
    this.#rangeTimes.push(item.rangeMs);
  }

  size(): number {
    return this.#ids.length;
  }

  finish(): KeyedItems<null> {
    return {
      ids: this.#ids,
      items: NO_ITEMS,
      numbers: [this.#eventTimes.view(), this.#rangeTimes.view()],
      bytes: [this.#values.finish()],
      rowColumns: this.#columnsSeen && [...this.#columnsSeen],
    };
  }
}

/** Reads a shuffle block that a `JoinCombiner` made. */
export class FreshRows implements Items<FreshRow> {
  readonly side: JoinSide;
  readonly values: ByteList;
  readonly #eventTimes: Float64Array;
  readonly #rangeTimes: Float64Array;
  readonly #origins: Items<RowOrigin> | undefined;
  readonly #reader: ValueReader;

  constructor(side: JoinSide, { bytes = [], numbers = [], origins }: KeyedItems<null>) {
    this.side = side;
    this.values = must(bytes[0]);
    this.#eventTimes = must(numbers[0]);
    this.#rangeTimes = must(numbers[1]);
    this.#origins = origins;
    this.#reader = new ValueReader(this.values.bytes);
  }

  at(index: number): FreshRow {
    const [timeMs, rangeMs] = [this.#eventTimes[index] as number, this.#rangeTimes[index] as number];
    return new FreshRow(this, index, timeMs, rangeMs, this.#origins?.at(index));
  }

  decode(index: number): Row {
    this.#reader.offset = this.values.startOf(index);
    return this.#reader.readFirstItem() as Row;
  }
}

export class FreshRow implements BufferedRow {
  readonly timeMs: number;
  readonly rangeMs: number;
  readonly origin: RowOrigin | undefined;
  matched = false;
  readonly #block: FreshRows;
  readonly #index: number;
  #row: Row | undefined;

  constructor(block: FreshRows, index: number, timeMs: number, rangeMs: number, origin: RowOrigin | undefined) {
    this.#block = block;
    this.#index = index;
    this.timeMs = timeMs;
    this.rangeMs = rangeMs;
    this.origin = origin;
  }

  get side(): JoinSide {
    return this.#block.side;
  }

  get row(): Row {
    this.#row ??= this.#block.decode(this.#index);
    return this.#row;
  }

  /** Stores the row. Its encoded form will do, unless it has gained a match or an origin. Gain: 7% on Nexmark's q20. */
  insertInto(store: KeyedStore<StoredRow>, id: StateId): void {
    const dueMs = this.side.dueMs(this);
    if (this.matched || this.origin) store.put(id, toStoredRow(this), dueMs, undefined);
    else store.putEncoded(id, this.#block.values.bytesAt(this.#index), dueMs, undefined);
  }
}
