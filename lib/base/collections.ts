import { MillpondError } from "./errors.ts";
import { MAX_NESTING } from "./limits.ts";
import { LruCache } from "./lru-cache.ts";
import { Timestamp } from "./timestamp.ts";

/** Helpers for plain data (objects, arrays and maps) that the standard library lacks. */

/** Sets a property whose name comes from the user. Plain assignment to `__proto__` would change the prototype. */
export function setField(target: Record<string, unknown>, name: string, value: unknown): void {
  if (name !== "__proto__") target[name] = value;
  else Object.defineProperty(target, name, { value, enumerable: true, writable: true, configurable: true });
}

/**
 * A function that reads one column of a row, or a nested field such as `order.total`. A field whose own name has the
 * dot wins. It ignores what every object inherits, such as `constructor`.
 */
export function fieldReader(name: string): FieldReader {
  return fieldReaders.getOrCreate(name, () => pathReader(name));
}

type FieldReader = (row: unknown) => unknown;

/** Readers outlive their batch, because V8 discards the optimized code of a loop whose callee has been collected. */
const fieldReaders = /* @__PURE__ */ new LruCache<FieldReader>(256);

function pathReader(name: string): FieldReader {
  const readWhole = memberReader(name);
  const splits = splitsOf(name).map(([outer, inner]) => ({ readOuter: memberReader(outer), inner }));
  // Made on first use, since a name with many dots can be split in very many ways.
  const readers: FieldReader[] = [];
  if (splits.length === 0) return readWhole;
  return (row) => {
    const value = readWhole(row);
    if (value !== undefined) return value;
    for (const [index, { readOuter, inner }] of splits.entries()) {
      const outer = readOuter(row);
      // A field of an object that is null is null, as in SQL.
      if (outer === null) return null;
      if (!isPlainObject(outer)) continue;
      readers[index] ??= fieldReader(inner);
      const nested = readers[index](outer);
      if (nested !== undefined) return nested;
    }
    return undefined;
  };
}

function memberReader(name: string): FieldReader {
  const read = (row: unknown) => (row as Record<string, unknown> | null | undefined)?.[name];
  return name in Object.prototype ? (row) => (Object.hasOwn(row ?? {}, name) ? read(row) : undefined) : read;
}

/** Each way to cut a name at a dot, the longest outer name first. */
export function splitsOf(name: string): [outer: string, inner: string][] {
  const dots = [...name.matchAll(/\./g)].reverse();
  return dots.map(({ index }) => [name.slice(0, index), name.slice(index + 1)]);
}

/**
 * Whether the value is an object literal, and not an array or an instance of a class. Literals from another realm
 * count too: under Jest, a test's objects have a different `Object.prototype` from the objects that Node makes.
 */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== "object" || value === null) return false;
  const prototype = Object.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === null || Object.getPrototypeOf(prototype) === null;
}

/** Plain data that survives `JSON.stringify`. A property that is `undefined` is left out. */
export type Json = null | boolean | number | string | readonly Json[] | { readonly [key: string]: Json | undefined };

/**
 * A shallow copy that is about to get more fields. On Node.js 20, adding one to the result of `{ ...row }` takes ten
 * times as long as all of this.
 */
export function extensibleCopy(row: Readonly<Record<string, unknown>>): Record<string, unknown> {
  // Assigning to `__proto__` would change the prototype.
  return Object.hasOwn(row, "__proto__") ? { ...row } : Object.assign({}, row);
}

export function withField(row: Readonly<Record<string, unknown>>, name: string, value: unknown) {
  const copy = extensibleCopy(row);
  setField(copy, name, value);
  return copy;
}

/** A deep copy of a row or a state value. Instances of the user's own classes are shared, not copied. */
export function copyValue<T>(value: T, depth = 0): T {
  return typeof value === "object" && value !== null ? (copyObject(value, depth + 1) as T) : value;
}

function copyObject(value: object, depth: number): unknown {
  if (depth > MAX_NESTING) {
    throw new MillpondError("limit", `A value contains itself, or is nested more than ${MAX_NESTING} levels deep.`);
  }
  if (isPlainObject(value)) {
    const copy = extensibleCopy(value);
    for (const name in copy) {
      if (typeof copy[name] === "object") setField(copy, name, copyValue(copy[name], depth));
    }
    return copy;
  }
  if (Array.isArray(value)) return value.map((item) => copyValue(item, depth));
  if (value instanceof Timestamp) return new Timestamp(value.getTime(), value.nanos);
  if (value instanceof Date) return new Date(value.getTime());
  if (value instanceof Set) return new Set(Array.from(value, (item) => copyValue(item, depth)));
  if (value instanceof Map) return new Map(Array.from(value, (entry) => copyValue(entry, depth - 1)));
  // A Buffer's own `slice` shares memory.
  if (value instanceof Uint8Array) return Uint8Array.prototype.slice.call(value);
  return value;
}

/** Values by the id of a source or step. Ids are users' text, so read them with `own`. */
export type ById<T> = Readonly<Record<string, T>>;

export function own<T>(values: ById<T> | undefined, id: string): T | undefined {
  return values && Object.hasOwn(values, id) ? values[id] : undefined;
}

/** The first index below `length` for which `isBefore` is false. */
export function lowerBound(length: number, isBefore: (index: number) => boolean): number {
  let low = 0;
  let high = length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (isBefore(middle)) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** Consecutive slices of at most `size` items. */
export function* chunked<T>(items: readonly T[], size: number): Generator<T[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size);
}

/** `lists.flat()`, which takes ten times as long. */
export function flatten<T>(lists: readonly (readonly T[])[]): T[] {
  const items: T[] = [];
  for (const list of lists) for (const item of list) items.push(item);
  return items;
}

export function sumBy<T>(items: readonly T[], amount: (item: T) => number): number {
  return items.reduce((sum, item) => sum + amount(item), 0);
}

/** Splits a list into groups of neighbours. A new group starts wherever `belongsWith` is false. */
export function groupAdjacent<T>(items: readonly T[], belongsWith: (previous: T, item: T) => boolean): T[][] {
  const groups: T[][] = [];
  for (const item of items) {
    const group = groups.at(-1);
    if (group && belongsWith(group.at(-1) as T, item)) group.push(item);
    else groups.push([item]);
  }
  return groups;
}

export function appendToGroup<K, V>(groups: Map<K, V[]>, key: K, item: V): void {
  const group = groups.get(key);
  if (group) group.push(item);
  else groups.set(key, [item]);
}

export function mapValues<T, R>(object: Readonly<Record<string, T>>, convert: (value: T, name: string) => R) {
  return Object.fromEntries(Object.entries(object).map(([name, value]) => [name, convert(value, name)]));
}

/** Orders text by code point, which is the order of its UTF-8 bytes: Spark's order of strings, and S3's of keys. */
export function compareText(a: string, b: string): number {
  const shared = Math.min(a.length, b.length);
  for (let at = 0; at < shared; at++) {
    if (a.charCodeAt(at) !== b.charCodeAt(at)) return unitRank(a.charCodeAt(at)) - unitRank(b.charCodeAt(at));
  }
  return a.length - b.length;
}

/** Moves surrogates above all other UTF-16 units, since they encode the code points above U+FFFF. */
function unitRank(unit: number): number {
  return unit >= 0xd800 && unit <= 0xdfff ? unit + 0x10000 : unit;
}
