import { LruCache } from "../../base/lru-cache.ts";
import { asBuffer } from "../../bytes/bytes.ts";
import { ByteList, NumberList } from "../../bytes/lists.ts";
import { ValueReader } from "../../codec/value-reader.ts";
import { FieldLists, ValueWriter } from "../../codec/value-writer.ts";
import { ObjectFactory } from "../../codegen/compile.ts";
import type { Items } from "../operator.ts";

/** Items encoded with the value codec. They cost the garbage collector nothing, and cross the shuffle as they are. */
export class EncodedItems<Item> implements Items<Item> {
  readonly values: ByteList;
  readonly fieldLists: readonly (readonly string[])[];
  readonly #reader: ValueReader;

  constructor(values: ByteList, fieldLists: readonly (readonly string[])[]) {
    this.values = values;
    this.fieldLists = fieldLists;
    this.#reader = new ValueReader(values.bytes, 0, fieldLists.map(cachedFactory));
  }

  at(index: number): Item {
    this.#reader.offset = this.values.startOf(index);
    return this.#reader.read() as Item;
  }

  pick(indexes: Uint32Array): EncodedItems<Item> {
    return new EncodedItems(this.values.pick(indexes), this.fieldLists);
  }
}

export class ItemEncoder<Item> {
  readonly #lists = new FieldLists();
  readonly #values = new ValueListWriter(this.#lists);

  /** If it throws, nothing has been added. */
  add(item: Item): void {
    this.#values.add(item);
  }

  finish(): EncodedItems<Item> {
    return new EncodedItems(this.#values.finish(), this.#lists.lists);
  }
}

/** Encodes values into one list. Without `lists`, each is encoded as it is in state. */
export class ValueListWriter {
  readonly #writer: ValueWriter;
  readonly #ends = new NumberList();

  constructor(lists?: FieldLists) {
    this.#writer = new ValueWriter(lists);
  }

  /** If it throws, nothing has been added. */
  add(value: unknown): void {
    this.#writer.write(value);
    this.#ends.push(this.#writer.length);
  }

  addTuple(items: readonly unknown[]): void {
    this.#writer.writeTuple(items);
    this.#ends.push(this.#writer.length);
  }

  finish(): ByteList {
    const bounds = new Uint32Array(this.#ends.length + 1);
    bounds.set(this.#ends.view(), 1);
    return new ByteList(asBuffer(this.#writer.bytes()), bounds, this.#ends.length);
  }
}

/** The items of a combiner whose output is all in its other columns. */
export const NO_ITEMS: Items<null> = { at: () => null };

/** Factories outlive their batch, so that a small block is read with generated code from its first row. */
const factories = /* @__PURE__ */ new LruCache<ObjectFactory>(256);

function cachedFactory(names: readonly string[]): ObjectFactory {
  return factories.getOrCreate(JSON.stringify(names), () => new ObjectFactory(names));
}
