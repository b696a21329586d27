// The value codec's writer: a tagged binary encoding like CBOR, for state, shuffles and staged output.
// docs/internals/encoding.md gives the bytes. Caching encoded field names and reading fields in for…in loops, with the
// reader's exactly sized arrays, gain 4% on `totals`.

import { isPlainObject } from "../base/collections.ts";
import { Decimal } from "../base/decimal.ts";
import { MillpondError } from "../base/errors.ts";
import { MAX_NESTING, MAX_VALUE_BYTES } from "../base/limits.ts";
import { describeValue } from "../base/messages.ts";
import { Timestamp } from "../base/timestamp.ts";
import { ByteWriter, viewOf } from "../bytes/bytes.ts";
import { ObjectFactory } from "../codegen/compile.ts";
import { FALLBACK, GeneratedRowWriter, type LargeValueWriter, type ScalarEncoder } from "../codegen/row-writer.ts";
import * as Tag from "./value-tags.ts";

const LONE_SURROGATE = /\p{Surrogate}/u;
const MAX_CHARACTER_BYTES = 4;
const SHOWN_STEPS = 12;

/**
 * Thrown for a value that the codec cannot hold. Each container adds its step of the path as the error unwinds, so
 * successful writes track no path.
 */
class UnserializableError {
  readonly steps: { container: object; step: string }[] = [];
  /** Describes the value. Undefined if the fault is too deep a nesting. */
  readonly what: string | undefined;

  constructor(what?: string) {
    this.what = what;
  }

  explain(): MillpondError {
    const { steps } = this;
    const loop = steps.findIndex(({ container }, at) => steps.findIndex((s) => s.container === container) < at);
    const shown = steps.slice(0, this.what ? steps.length : loop < 0 ? SHOWN_STEPS : loop);
    const path = `value${shown.map(({ step }) => step).join("")}`;
    if (!this.what && loop < 0) {
      return new MillpondError("limit", `${path}… is nested more than ${MAX_NESTING} levels deep. Flatten it.`);
    }
    const message = `${path} is ${this.what ?? "a reference to an object that contains it"}, which cannot be stored. Use plain objects, arrays, Map, Set, Date, Decimal, Uint8Array and primitive values, with no cycles.`;
    return new MillpondError("user-code", message);
  }
}

function within(error: unknown, container: object, step: string): unknown {
  if (error instanceof UnserializableError) error.steps.unshift({ container, step });
  return error;
}

/** The field names of the last object written at one depth. */
interface RecentFields {
  readonly factory: ObjectFactory;
  /** Their index in the writer's `FieldLists`, if any. */
  readonly listed: number | undefined;
  /** The sequence number of the last top-level value in which the names were written out. */
  writtenIn: number;
  /** The encoded names, cached once a second value has needed them. */
  encodedNames: DataView | undefined;
}

/** Encodes values end to end. Each value can be decoded without the ones before it. */
export class ValueWriter implements LargeValueWriter {
  readonly #out = new ByteWriter();
  /** The offset of the value that is being written. */
  #start = 0;
  #count = 0;
  /** The depth of the row that generated code is writing. */
  #generatedDepth = 0;
  readonly #recent: (RecentFields | undefined)[] = [];
  readonly #lists: FieldLists | undefined;
  readonly #generated = new GeneratedRowWriter(VALUE_SCALARS, (names) => this.#fieldPrefixes(names), this);

  /** With `lists`, field names are interned there, and the reader needs the same lists. */
  constructor(lists?: FieldLists) {
    this.#lists = lists;
  }

  get length(): number {
    return this.#out.length;
  }

  /** Starts with what was written. It is good until the next write. */
  get words(): DataView {
    return this.#out.words;
  }

  /** If it throws, nothing has been written. */
  write(value: unknown): void {
    this.#start = this.#out.length;
    try {
      this.#standalone(value, 0);
      this.#checkSize(this.#out.length);
    } catch (error) {
      throw this.#undo(error);
    }
  }

  /** `write`, for a short array that holds a row. The row gets generated code, as it would if it were written alone. */
  writeTuple(items: readonly unknown[]): void {
    this.#start = this.#out.length;
    this.#count++;
    let index = 0;
    try {
      this.#reserve(0);
      this.#counted(Tag.ARRAY, items.length);
      for (; index < items.length; index++) {
        if (isPlainObject(items[index])) this.#standalone(items[index], 1);
        else this.#value(items[index], 1);
      }
      this.#checkSize(this.#out.length);
    } catch (error) {
      throw this.#undo(within(error, items, `[${index}]`));
    }
  }

  writeLarge(value: unknown, at: number): number {
    this.#out.length = at;
    try {
      this.#value(value, this.#generatedDepth + 1);
    } catch {
      // The row is written again without generated code, which finds the same error and its path.
      return FALLBACK;
    }
    this.#out.reserve(this.#generated.room);
    return this.#out.length;
  }

  /** Writes a value that refers to no field names before it. */
  #standalone(value: unknown, depth: number): void {
    const start = this.#out.length;
    this.#count++;
    this.#generatedDepth = depth;
    this.#reserve(this.#generated.room);
    if (this.#took(this.#generated.write(this.#out.words, value, start))) return;
    this.#count++;
    this.#out.length = start;
    this.#value(value, depth);
  }

  /** Drops what has been written of a value, and returns the error to throw. */
  #undo(error: unknown): unknown {
    this.#out.length = this.#start;
    return error instanceof UnserializableError ? error.explain() : error;
  }

  /** All the values written, without a copy. Valid until `clear`. */
  bytes(): Uint8Array {
    return this.#out.view();
  }

  clear(): void {
    this.#out.length = 0;
  }

  #checkSize(end: number): void {
    if (end - this.#start <= MAX_VALUE_BYTES) return;
    const message = `A value is larger than the limit of ${MAX_VALUE_BYTES / 2 ** 20} MB. Keep less under one key, or use a list or map state, whose entries are stored apart.`;
    throw new MillpondError("limit", message);
  }

  /** Makes room for `count` bytes, and for a tag with a length or a number. Checks the limit before it allocates. */
  #reserve(count: number): void {
    const out = this.#out;
    if (out.length + count + 16 <= out.buffer.length) return;
    this.#checkSize(out.length + count);
    out.reserve(count + 16);
  }

  /** The codec writes all of an object's names before its values, so only the first prefix has any bytes. */
  #fieldPrefixes(names: readonly string[]): Uint8Array[] {
    const [head, listed] = [new ValueWriter(), this.#lists?.intern(names)];
    if (listed === undefined) head.#nameList(names);
    else head.#counted(Tag.LISTED_FIELDS, listed);
    return [head.bytes(), ...names.map(() => new Uint8Array())];
  }

  #counted(tag: number, count: number): void {
    this.#out.length = writeCounted(this.#out.words, tag, count, this.#out.length);
  }

  #bytes(tag: number, bytes: Uint8Array): void {
    this.#reserve(bytes.length);
    this.#counted(tag, bytes.length);
    this.#out.bytes(bytes);
  }

  #value(value: unknown, depth: number): void {
    this.#reserve(0);
    if (typeof value === "string") this.#text(value);
    else if (typeof value === "number") this.#out.length = writeNumber(this.#out.words, value, this.#out.length);
    else if (this.#took(writeOther(this.#out.words, value, this.#out.length))) return;
    else if (typeof value === "object") this.#composite(value as object, depth);
    else if (typeof value === "bigint") this.#bytes(value < 0n ? Tag.NEGATIVE_BIGINT : Tag.BIGINT, magnitude(value));
    else throw new UnserializableError(describeValue(value));
  }

  /** Advances to `end` and returns true, unless the scalar writer returned FALLBACK. */
  #took(end: number): boolean {
    if (end !== FALLBACK) this.#out.length = end;
    return end !== FALLBACK;
  }

  #text(text: string): void {
    const out = this.#out;
    const { length } = text;
    this.#reserve(length);
    if (this.#took(writeShortText(out.words, text, out.length)) || this.#took(this.#asciiText(text))) return;
    const size = Buffer.byteLength(text);
    if (LONE_SURROGATE.test(text)) {
      this.#bytes(Tag.UTF16, Buffer.from(text, "utf16le"));
      return;
    }
    this.#reserve(size);
    this.#counted(Tag.UTF8, size);
    out.length += out.buffer.write(text, out.length, size);
  }

  /**
   * For the text that `writeShortText` declines, which is long or not ASCII. It writes the text without measuring it
   * first, and gives FALLBACK if that took more than a byte a character. Gain: 25% on encoding Nexmark's bids.
   */
  #asciiText(text: string): number {
    const { words, buffer, length: at } = this.#out;
    const { length } = text;
    const start = writeCounted(words, Tag.UTF8, length, at);
    return buffer.write(text, start, length + MAX_CHARACTER_BYTES) === length ? start + length : FALLBACK;
  }

  #composite(value: object, depth: number): void {
    const prototype = Object.getPrototypeOf(value);
    if (prototype === Object.prototype && depth < MAX_NESTING) this.#object(value as Record<string, unknown>, depth);
    else if (prototype === Uint8Array.prototype) this.#bytes(Tag.BYTES, value as Uint8Array);
    else if (prototype === Buffer.prototype) this.#bytes(Tag.BUFFER, value as Uint8Array);
    else if (value instanceof Decimal) this.#bytes(Tag.DECIMAL, Buffer.from(String(value)));
    else if (depth >= MAX_NESTING) throw new UnserializableError();
    else if (prototype === Array.prototype) this.#items(Tag.ARRAY, value, value as unknown[], depth);
    else if (isPlainObject(value)) this.#object(value, depth);
    else if (prototype === Set.prototype) this.#items(Tag.SET, value, [...(value as Set<unknown>)], depth);
    else if (prototype === Map.prototype) this.#map(value as Map<unknown, unknown>, depth);
    else throw new UnserializableError(describeValue(value));
  }

  #items(tag: number, container: object, items: readonly unknown[], depth: number): void {
    this.#counted(tag, items.length);
    let index = 0;
    try {
      for (; index < items.length; index++) this.#value(items[index], depth + 1);
    } catch (error) {
      throw within(error, container, `[${index}]`);
    }
  }

  #map(map: ReadonlyMap<unknown, unknown>, depth: number): void {
    this.#counted(Tag.MAP, map.size);
    for (const [key, value] of map) {
      try {
        this.#value(key, depth + 1);
        this.#value(value, depth + 1);
      } catch (error) {
        const shown = typeof key === "string" || typeof key === "number" ? JSON.stringify(key) : "…";
        throw within(error, map, `.get(${shown})`);
      }
    }
  }

  #names(object: object, depth: number): readonly string[] {
    let recent = this.#recent[depth];
    if (!recent?.factory.fits(object)) {
      const names = Object.keys(object);
      recent = {
        factory: new ObjectFactory(names),
        listed: this.#lists?.intern(names),
        writtenIn: 0,
        encodedNames: undefined,
      };
      this.#recent[depth] = recent;
    }
    if (recent.listed !== undefined) this.#counted(Tag.LISTED_FIELDS, recent.listed);
    else if (recent.writtenIn === this.#count)
      this.#out.length = writeTag(this.#out.words, Tag.SAME_FIELDS, this.#out.length);
    else this.#writeNames(recent);
    return recent.factory.names;
  }

  #writeNames(recent: RecentFields): void {
    const { encodedNames, factory } = recent;
    const start = this.#out.length;
    if (encodedNames) {
      this.#out.copy(encodedNames, 0, encodedNames.byteLength);
    } else {
      this.#nameList(factory.names);
      if (recent.writtenIn > 0) recent.encodedNames = viewOf(new Uint8Array(this.#out.view().subarray(start)));
    }
    recent.writtenIn = this.#count;
  }

  #nameList(names: readonly string[]): void {
    this.#counted(Tag.OBJECT, names.length);
    for (const name of names) this.#text(name);
  }

  #object(object: Record<string, unknown>, depth: number): void {
    const names = this.#names(object, depth);
    let at = 0;
    try {
      // Within for…in, V8 reads a field without looking its name up. The second loop is for a getter that changes the
      // object.
      for (const name in object) {
        if (name !== names[at]) break;
        this.#value(object[name], depth + 1);
        at++;
      }
      for (; at < names.length; at++) this.#value(object[names[at] as string], depth + 1);
    } catch (error) {
      const name = names[at] as string;
      throw within(error, object, /^[a-z_$][\w$]*$/i.test(name) ? `.${name}` : `[${JSON.stringify(name)}]`);
    }
  }
}

/** The absolute value, big-endian, in the fewest bytes but at least one. */
export function magnitude(value: bigint): Buffer {
  const hex = (value < 0n ? -value : value).toString(16);
  return Buffer.from(hex.length % 2 ? `0${hex}` : hex, "hex");
}

/** Bounds the table, which objects used as dictionaries would otherwise grow without end. */
const MAX_LISTS = 1024;
const MAX_LIST_LENGTH = 4096;

/** Interns lists of field names, so that shuffled rows carry a number in place of their names: 3% on `dedup`. */
export class FieldLists {
  readonly lists: (readonly string[])[] = [];
  readonly #numbers = new Map<string, number>();

  /** The index of these names in `lists`, or undefined if the table is full. */
  intern(names: readonly string[]): number | undefined {
    const text = JSON.stringify(names);
    if (!this.#numbers.has(text) && this.lists.length < MAX_LISTS && text.length <= MAX_LIST_LENGTH) {
      this.#numbers.set(text, this.lists.push(names) - 1);
    }
    return this.#numbers.get(text);
  }
}

const MAX_SPARE_BYTES = 1 << 20;

let spare: ValueWriter | undefined;

/** Encodes one value in the codec of state, shuffles and staged output. Throws if the codec cannot hold it. */
export function encodeValue(value: unknown): Uint8Array {
  const writer = takeSpare();
  writer.write(value);
  return returnSpare(writer);
}

/** `encodeValue`, by `ValueWriter.writeTuple`. */
export function encodeTuple(items: readonly unknown[]): Uint8Array {
  const writer = takeSpare();
  writer.writeTuple(items);
  return returnSpare(writer);
}

/** The shared writer is taken while in use, because a getter in the value may call `encodeValue` again. */
function takeSpare(): ValueWriter {
  const writer = spare ?? new ValueWriter();
  spare = undefined;
  return writer;
}

/** Returns what the writer has written. */
function returnSpare(writer: ValueWriter): Uint8Array {
  if (writer.length > MAX_SPARE_BYTES) return writer.bytes();
  const bytes = Buffer.allocUnsafe(writer.length);
  bytes.set(writer.bytes());
  writer.clear();
  spare = writer;
  return bytes;
}

/** The value codec's numbers, short ASCII texts, booleans, null, undefined and dates. */
export const VALUE_SCALARS: ScalarEncoder = {
  name: "values",
  text: writeShortText,
  number: writeNumber,
  other: writeOther,
};

export function writeShortText(view: DataView, text: string, at: number): number {
  const { length } = text;
  if (length >= Tag.SHORT) return FALLBACK;
  view.setUint8(at, Tag.SHORT_TEXT + length);
  for (let index = 0; index < length; index++) {
    const code = text.charCodeAt(index);
    if (code > 0x7f) return FALLBACK;
    view.setUint8(at + 1 + index, code);
  }
  return at + 1 + length;
}

export function writeNumber(view: DataView, value: number, at: number): number {
  if ((value | 0) !== value || Object.is(value, -0)) return writeFloat(view, Tag.FLOAT, value, at);
  if (value >= 0 && value < Tag.SHORT) return writeTag(view, value, at);
  return writeCounted(view, value < 0 ? Tag.NEGATIVE : Tag.POSITIVE, Math.abs(value), at);
}

export function writeOther(view: DataView, value: unknown, at: number): number {
  if (value === null) return writeTag(view, Tag.NULL, at);
  if (value === undefined) return writeTag(view, Tag.UNDEFINED, at);
  if (typeof value === "boolean") return writeTag(view, value ? Tag.TRUE : Tag.FALSE, at);
  if (!(value instanceof Date)) return FALLBACK;
  if (Object.getPrototypeOf(value) === Date.prototype) return writeFloat(view, Tag.DATE, value.getTime(), at);
  if (!(value instanceof Timestamp)) return FALLBACK;
  return writeVarint(view, value.nanos, writeFloat(view, Tag.TIMESTAMP, value.getTime(), at));
}

export function writeTag(view: DataView, tag: number, at: number): number {
  view.setUint8(at, tag);
  return at + 1;
}

export function writeCounted(view: DataView, tag: number, count: number, at: number): number {
  return writeVarint(view, count, writeTag(view, tag, at));
}

function writeVarint(view: DataView, count: number, start: number): number {
  let at = start;
  let rest = count;
  for (; rest > 0x7f; rest >>>= 7) view.setUint8(at++, rest | 0x80);
  view.setUint8(at, rest);
  return at + 1;
}

function writeFloat(view: DataView, tag: number, value: number, at: number): number {
  view.setFloat64(writeTag(view, tag, at), value, true);
  return at + 9;
}
