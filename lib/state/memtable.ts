// The memtable. Writes are appended to an arena, already encoded as block entries. Indexing is lazy: only a read
// buckets the new writes by key group, and sorts only the buckets that it touches. A large batch writes in id order and
// never reads its own writes, so its arena is flushed as it stands.

import { lowerBound } from "../base/collections.ts";
import { ByteWriter, compareBytes, compareToText } from "../bytes/bytes.ts";
import { ByteList, NumberList } from "../bytes/lists.ts";
import { sortIndexes } from "../bytes/sort.ts";
import { KEY_GROUPS, keyGroupAt, keyGroupOf, type StateId } from "../codec/key.ts";
import { ValueWriter } from "../codec/value-writer.ts";
import { type IdRange, isWithinKey } from "./ranges.ts";
import { BlockIterator, type Entry, writeEntryHeader } from "./table/block.ts";

/** The memory overhead of one write, beyond its id and value. */
const WRITE_BYTES = 64;
/** A due time is stored twice: in the record and in the time index. */
const TIMER_BYTES = 16;
/**
 * While a bucket's unsorted writes are at most this share of it, they are inserted one by one instead of sorting it.
 */
const FEW_WRITES = 1 / 16;
const BLOCK_BYTES = 32 * 1024;

/**
 * The writes to one key group, as slots. The first `sorted` slots are in id order, with only the latest write of each
 * id.
 */
interface Bucket {
  slots: number[];
  sorted: number;
}

/** A store's uncommitted writes. A write's slot is its sequence number in the arena. */
export class MemTable {
  readonly #arena = new Arena();
  readonly #value = new ValueWriter();
  /** Reads the indexed part of the arena. */
  readonly #iterator = new BlockIterator();
  /** By slot, for the writes that have been indexed: the id, the due time (NaN for none) and the arena offset. */
  readonly #ids = new ByteList();
  readonly #dueTimes = new NumberList();
  readonly #offsets = [0];
  readonly #buckets = new Array<Bucket | undefined>(KEY_GROUPS).fill(undefined);
  /** The key groups that have a bucket. */
  readonly #groups: number[] = [];
  #timerBytes = 0;
  /** The slots that have a due time and that `takeDue` has not yet returned, among the first `#timersSeen`. */
  #timers: number[] = [];
  #timersSeen = 0;
  /** The earliest due time that `takeDue` has not yet returned. */
  #earliestTimerMs = Infinity;

  get count(): number {
    return this.#arena.count;
  }

  get encodedBytes(): number {
    return this.#arena.encodedBytes;
  }

  get memoryBytes(): number {
    return this.encodedBytes + this.count * WRITE_BYTES;
  }

  /** The estimated size of the writes in a file, with their time index, before compression. */
  get fileBytes(): number {
    return this.encodedBytes + this.#timerBytes;
  }

  /** If it throws, nothing has been written. */
  put(id: StateId, value: unknown, dueMs: number | undefined): void {
    const encoded = this.#value;
    encoded.clear();
    encoded.write(value);
    this.#beginPut(id, dueMs, encoded.length);
    this.#arena.entries.copy(encoded.words, 0, encoded.length);
  }

  putEncoded(id: StateId, value: Uint8Array, dueMs: number | undefined): void {
    this.#beginPut(id, dueMs, value.length);
    this.#arena.entries.bytes(value);
  }

  #beginPut(id: StateId, dueMs: number | undefined, valueBytes: number): void {
    this.#arena.begin(id, dueMs ?? NaN, valueBytes);
    if (dueMs === undefined) return;
    this.#earliestTimerMs = Math.min(this.#earliestTimerMs, dueMs);
    this.#timerBytes += id.length + TIMER_BYTES;
  }

  delete(id: StateId): void {
    this.#arena.begin(id, NaN, 0);
  }

  get(id: StateId): Entry | undefined {
    const slot = this.#findSlot(id);
    return slot === undefined ? undefined : this.#entry(slot, id);
  }

  has(id: StateId): boolean {
    return this.#findSlot(id) !== undefined;
  }

  /** Whether any id has a write here. It avoids `ids.some`, whose callback V8 would compile again in every batch. */
  hasAny(ids: readonly StateId[]): boolean {
    for (const id of ids) if (this.has(id)) return true;
    return false;
  }

  /** The latest write of each id in the range, in id order.  */
  inRange(range: IdRange): Entry[] {
    return this.#slotsIn(range).map((slot) => this.#entry(slot));
  }

  /** Like `inRange`, as one block that later writes do not change. */
  snapshot(range: IdRange): Buffer {
    const block = new ByteWriter();
    for (const slot of this.#slotsIn(range)) this.#copy(slot, block);
    return block.view();
  }

  #slotsIn({ from, to }: IdRange): number[] {
    if (this.#arena.isBefore(from)) return [];
    this.#index();
    const inGroup = (group: number) => {
      const slots = this.#sorted(group);
      return slots.slice(this.#seek(slots, from), this.#seek(slots, to));
    };
    return isWithinKey({ from, to }) ? inGroup(keyGroupOf(from)) : this.#groupsInOrder().flatMap(inGroup);
  }

  /** The latest write of every id, in id order. Nothing may be written until the stream has been read. */
  *blocks(): Generator<Buffer, void> {
    if (this.#arena.isInOrder) return yield this.#arena.entries.view();
    this.#index();
    const block = new ByteWriter();
    for (const group of this.#groupsInOrder()) {
      for (const slot of this.#sorted(group)) {
        this.#copy(slot, block);
        if (block.length < BLOCK_BYTES) continue;
        yield block.view();
        block.length = 0;
      }
    }
    yield block.view();
  }

  /** The puts that are due and that no earlier call returned. Some may have been overwritten since. */
  takeDue(upToMs: number): Entry[] {
    if (upToMs < this.#earliestTimerMs) return [];
    this.#index();
    const dueMs = (slot: number) => this.#dueTimes.at(slot);
    for (; this.#timersSeen < this.count; this.#timersSeen++) {
      if (!Number.isNaN(dueMs(this.#timersSeen))) this.#timers.push(this.#timersSeen);
    }
    const due = this.#timers.filter((slot) => dueMs(slot) <= upToMs);
    this.#timers = this.#timers.filter((slot) => dueMs(slot) > upToMs);
    this.#earliestTimerMs = this.#timers.reduce((ms, slot) => Math.min(ms, dueMs(slot)), Infinity);
    return due.map((slot) => this.#entry(slot));
  }

  #copy(slot: number, block: ByteWriter): void {
    block.copy(this.#arena.entries.words, this.#offsets[slot] as number, this.#offsets[slot + 1] as number);
  }

  #entry(slot: number, id = this.#ids.textAt(slot)): Entry {
    this.#iterator.moveTo(this.#offsets[slot] as number);
    return this.#iterator.entry(id);
  }

  #groupsInOrder(): number[] {
    return this.#groups.sort((a, b) => a - b);
  }

  #findSlot(id: StateId): number | undefined {
    if (this.#arena.isBefore(id)) return undefined;
    this.#index();
    const slots = this.#sorted(keyGroupOf(id));
    const slot = slots[this.#seek(slots, id)];
    return slot !== undefined && this.#ids.compareToText(slot, id) === 0 ? slot : undefined;
  }

  #seek(slots: readonly number[], id: StateId): number {
    return lowerBound(slots.length, (at) => this.#ids.compareToText(slots[at] as number, id) < 0);
  }

  /** Adds the writes made since the last read to their key groups' buckets. */
  #index(): void {
    if (this.#ids.length === this.count) return;
    const entry = this.#iterator;
    entry.open(this.#arena.entries.view());
    for (entry.moveTo(this.#offsets.at(-1) as number); !entry.done; entry.next()) this.#addToBucket(entry);
  }

  #addToBucket({ words, idStart, idEnd, dueMs, end }: BlockIterator): void {
    const slot = this.#ids.length;
    this.#ids.add(words, idStart, idEnd);
    this.#dueTimes.push(dueMs);
    this.#offsets.push(end);
    const group = keyGroupAt(this.#ids, slot);
    const bucket = this.#buckets[group];
    if (bucket) {
      const { slots, sorted } = bucket;
      if (sorted === slots.length && this.#ids.compare(slots[sorted - 1] as number, slot) < 0) bucket.sorted++;
      slots.push(slot);
    } else {
      this.#buckets[group] = { slots: [slot], sorted: 1 };
      this.#groups.push(group);
    }
  }

  /** The slots of a key group's latest writes, in id order. */
  #sorted(group: number): readonly number[] {
    const bucket = this.#buckets[group];
    if (bucket === undefined) return [];
    const ids = this.#ids;
    const { slots, sorted } = bucket;
    if (slots.length - sorted > sorted * FEW_WRITES) {
      const order = Array.from(sortIndexes(new Uint32Array(slots), ids));
      bucket.slots = order.filter((slot, at) => at + 1 === order.length || ids.compare(slot, order[at + 1] as number));
    } else if (slots.length > sorted) {
      for (const slot of slots.splice(sorted)) {
        const at = this.#seek(slots, ids.textAt(slot));
        slots.splice(at, at < slots.length && ids.compare(slots[at] as number, slot) === 0 ? 1 : 0, slot);
      }
    }
    bucket.sorted = bucket.slots.length;
    return bucket.slots;
  }
}

/** All the writes in the order in which they were made, encoded as block entries. */
class Arena {
  readonly entries = new ByteWriter();
  count = 0;
  /** The total size of the ids and values. */
  encodedBytes = 0;
  /** Whether each id came after all those before it. */
  isInOrder = true;
  /** Where the highest id so far lies in the buffer. */
  #highestStart = 0;
  #highestEnd = 0;

  /** Whether every id written sorts before `id`, so that neither `id` nor any id with that prefix can be here. */
  isBefore(id: StateId): boolean {
    return compareToText(this.entries.buffer, this.#highestStart, this.#highestEnd, id) < 0;
  }

  /** Writes an entry up to its value, which the caller must append. NaN stands for no due time. */
  begin(id: StateId, dueMs: number, valueBytes: number): void {
    const { entries } = this;
    entries.text(id);
    const { buffer, length: end } = entries;
    if (compareBytes(buffer, this.#highestStart, this.#highestEnd, buffer, end - id.length, end) < 0) {
      this.#highestStart = end - id.length;
      this.#highestEnd = end;
    } else this.isInOrder = false;
    writeEntryHeader(entries, dueMs, valueBytes);
    this.count++;
    this.encodedBytes += id.length + valueBytes;
  }
}
