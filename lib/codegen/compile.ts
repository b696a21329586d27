// Code generation. Four hot loops are specialised for the rows' field names: parsing JSON lines, checking rows against
// their schema, building objects and writing rows. Each has a plain path that gives the same result, and this file holds
// the only `new Function`.

import { isBulk } from "../base/bulk.ts";
import { setField } from "../base/collections.ts";
import { LruCache } from "../base/lru-cache.ts";

/** Runs generated code, which sees the names in `scope`. Undefined if Node is run with code generation turned off. */
export function compile<T>(body: string, scope: Readonly<Record<string, unknown>> = {}): T | undefined {
  try {
    return new Function(...Object.keys(scope), body)(...Object.values(scope));
  } catch (error) {
    if (error instanceof EvalError) return undefined;
    throw error;
  }
}

/** Compiling costs about what it saves on this many rows. */
const MISSES_BEFORE_COMPILING = 1000;
const MAX_COMPILATIONS = 8;

/**
 * Decides when to generate code: once enough rows have taken the plain path, and only a few times if their fields keep
 * changing.
 */
export class WarmUp {
  #misses = 0;
  #compilations = 0;

  /** Whether code has been generated for the last time. */
  get isOver(): boolean {
    return this.#compilations === MAX_COMPILATIONS;
  }

  /** Counts a row that generated code handled. */
  hit(): void {
    if (this.#misses > 0) this.#misses--;
  }

  /** Counts a row that took the plain path. Returns true if code should now be generated for it. */
  miss(): boolean {
    if (!isBulk(++this.#misses, MISSES_BEFORE_COMPILING) || this.isOver) return false;
    this.#misses = 0;
    this.#compilations++;
    return true;
  }
}

const MAX_COMPILED_FIELDS = 64;

/** A decoder, which gives an object's values one by one. */
interface ValueSource {
  value(depth: number): unknown;
}

/** Object literals for one list of names. */
interface Literals {
  make(values: readonly unknown[]): Record<string, unknown>;
  read(source: ValueSource, depth: number): Record<string, unknown>;
}

/** Builds objects that all have the same fields in the same order. */
export class ObjectFactory {
  readonly names: readonly string[];
  readonly #warmUp = new WarmUp();
  #compiled: Literals | undefined;

  constructor(names: readonly string[]) {
    this.names = names;
  }

  /** Whether the object has exactly these own fields, in this order. Unlike `Object.keys`, it allocates nothing. */
  fits(object: object): boolean {
    const { names } = this;
    let count = 0;
    for (const name in object) if (name !== names[count++]) return false;
    // Inherited names come last in a for…in loop.
    return count === names.length && (count === 0 || Object.hasOwn(object, names[count - 1] as string));
  }

  /** A new object with a value for each name. After the warm-up, a generated literal builds it: 3% on `totals`. */
  make(values: readonly unknown[]): Record<string, unknown> {
    if (this.#compiled) return this.#compiled.make(values);
    const { names } = this;
    if (this.#warmUp.miss()) this.#compiled = compileLiterals(names);
    const object: Record<string, unknown> = {};
    for (let at = 0; at < names.length; at++) setField(object, names[at] as string, values[at]);
    return object;
  }

  /** `make`, with no array of the values in between. */
  read(source: ValueSource, depth: number): Record<string, unknown> {
    return this.#compiled?.read(source, depth) ?? this.make(this.names.map(() => source.value(depth)));
  }
}

/** Caches the generated functions by their source, across batches, so that V8 optimizes each only once. */
const kept = /* @__PURE__ */ new LruCache<Literals | undefined>(256);

function compileLiterals(names: readonly string[]): Literals | undefined {
  // In a literal, `__proto__` would set the prototype.
  if (names.length > MAX_COMPILED_FIELDS || names.includes("__proto__")) return undefined;
  const literal = (valueAt: (at: number) => string) =>
    `({ ${names.map((name, at) => `${JSON.stringify(name)}: ${valueAt(at)}`)} })`;
  const body = `return {
    make: (values) => ${literal((at) => `values[${at}]`)},
    read: (source, depth) => ${literal(() => "source.value(depth)")},
  }`;
  return kept.getOrCreate(body, () => compile(body));
}
