// The combiner of `toTable`. It keeps each key's row of the greatest version, so that only that one is shuffled.

import { MillpondError, must } from "../../base/errors.ts";
import { describeValue } from "../../base/messages.ts";
import { ByteList } from "../../bytes/lists.ts";
import { keyId } from "../../codec/key.ts";
import { encodeTuple } from "../../codec/value-writer.ts";
import { compareValues, isOrdered } from "../compare.ts";
import { asRow } from "../join/rows.ts";
import { type KeyCodec, type KeySpec, keyCodec } from "../keyed/key.ts";
import { KeyTable } from "../keyed/key-table.ts";
import type { Combiner, KeyedItems } from "../operator.ts";
import { checkRoom } from "./step.ts";

/** One change in a stream of change data. */
interface RowVersion {
  /** For a delete, only the key's columns are needed. */
  readonly row: unknown;
  /** A value that can be ordered, or a list of them. Null is below every other version. */
  readonly version?: unknown;
  readonly deleted?: boolean | undefined;
}

export interface ToTableSpec {
  readonly key: KeySpec;
  /** The changes that a row of the stream stands for. */
  readonly decode: (row: unknown) => readonly RowVersion[];
  readonly ttlMs: number | undefined;
}

/** A key's version, its row or null in a delete marker, and the `ttl` that its due time was counted with. */
export type VersionedRow = readonly [version: unknown, row: unknown, ttlMs?: number];

export function versionedRow(version: unknown, row: unknown, ttlMs: number | undefined): VersionedRow {
  return ttlMs ? [version, row, ttlMs] : [version, row];
}

/** A change with its encoded `VersionedRow`. */
export interface Candidate {
  readonly version: unknown;
  readonly encoded: Uint8Array;
}

/** Its items are the versions, and its one column of bytes has the encoded `VersionedRow`s. */
export class LatestRowCombiner implements Combiner<unknown> {
  readonly #spec: ToTableSpec;
  readonly #keys: KeyCodec;
  readonly #table = new KeyTable();
  /** By entry of the table: the greatest version, and where its row is in `#rows`. */
  readonly #versions: unknown[] = [];
  readonly #places: number[] = [];
  readonly #rows = new ByteList();

  constructor(spec: ToTableSpec) {
    this.#spec = spec;
    this.#keys = keyCodec(spec.key);
  }

  add(record: unknown): void {
    // All of a record's changes are checked before any is kept.
    for (const candidate of this.#spec.decode(record).map((change) => this.#check(change))) {
      if (!candidate) continue;
      const entry = candidate.entry < 0 ? this.#table.add(candidate.key) : candidate.entry;
      if (this.#isSuperseded(entry, candidate.version)) continue;
      this.#versions[entry] = candidate.version;
      this.#places[entry] = this.#rows.length;
      this.#rows.addBytes(candidate.encoded);
    }
  }

  size(): number {
    return this.#rows.length;
  }

  finish(): KeyedItems<unknown> {
    const bytes = [this.#rows.pick(Uint32Array.from(this.#places))];
    return { ids: this.#table.ids, items: this.#versions, bytes, keyColumns: this.#keys.seenColumns };
  }

  /**
   * Throws for a change that could not be stored. Returns undefined, without encoding the row, if its key already has a
   * greater version. Gain: 7% on Nexmark's q9.
   */
  #check({ row, version = null, deleted }: RowVersion) {
    const key = this.#keys.valuesOf(row).slice();
    const entry = this.#table.find(key);
    if (entry < 0) checkRoom(keyId(key));
    if (!isVersion(version)) {
      const message = `Its version is ${describeValue(version)}. Give a number, text, a valid date or a list of them.`;
      throw new MillpondError("input", message);
    }
    const kept = deleted ? null : asRow(row);
    if (this.#isSuperseded(entry, version)) return undefined;
    return { key, entry, version, encoded: encodeTuple(versionedRow(version, kept, this.#spec.ttlMs)) };
  }

  #isSuperseded(entry: number, version: unknown): boolean {
    return entry >= 0 && entry < this.#versions.length && compareVersions(version, this.#versions[entry]) < 0;
  }
}

/** Reads a shuffle block that a `LatestRowCombiner` made. */
export function readCandidates({ ids, items, bytes = [] }: KeyedItems<unknown>): KeyedItems<Candidate> {
  const rows = must(bytes[0]);
  return { ids, items: { at: (index) => ({ version: items.at(index), encoded: rows.bytesAt(index) }) } };
}

export function isVersion(version: unknown): boolean {
  return Array.isArray(version) ? version.every(isVersionPart) : isVersionPart(version);
}

/** NaN is none, since it is above every number and would win for good. */
function isVersionPart(part: unknown): boolean {
  if (part === null || part === undefined) return true;
  return isOrdered(part) && !Number.isNaN(part instanceof Date ? part.getTime() : part);
}

/** A single value compares as a list of one. */
export function compareVersions(a: unknown, b: unknown): number {
  if (!Array.isArray(a) && !Array.isArray(b)) return compareValues(a, b);
  const [left, right] = [Array.isArray(a) ? a : [a], Array.isArray(b) ? b : [b]];
  for (let at = 0; at < Math.max(left.length, right.length); at++) {
    const difference = compareValues(left[at], right[at]);
    if (difference !== 0) return difference;
  }
  return 0;
}
