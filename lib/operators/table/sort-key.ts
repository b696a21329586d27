import { Decimal } from "../../base/decimal.ts";
import { MillpondError } from "../../base/errors.ts";
import { nanosOf } from "../../base/timestamp.ts";
import { reversedParts, subId } from "../../codec/key.ts";
import { orderedInput } from "../aggregate/aggregators/aggregate-function.ts";
import { inOneNotation, rankOf } from "../compare.ts";

/** Leaves room in an id for the group's key, and for escaping the sort key's bytes. */
const MAX_SORT_KEY_BYTES = 4096;

export type Direction = "asc" | "desc";

/**
 * A string of bytes that sorts as `compareValues` sorts the value, or in reverse. No sort key is the start of another,
 * so they can be joined. The two orders differ only in that a decimal sorts after a number that it rounds to, and that a
 * lone surrogate counts as U+FFFD.
 */
export function sortKey(value: unknown, direction: Direction = "asc"): string {
  const parts = orderedParts(value);
  const key = direction === "asc" ? subId("", ...parts) : reversedParts(parts);
  if (key.length > MAX_SORT_KEY_BYTES) {
    throw new MillpondError("limit", "A value that a table is ordered by is larger than 4 KB. Order by a part of it.");
  }
  return key;
}

/** The value's rank among the types, and then key parts, whose encoding keeps their order. */
function orderedParts(value: unknown): unknown[] {
  const rank = rankOf(value);
  if (typeof value === "string") {
    // UTF-8 is in the order of code points. Two notations of one time differ in the second part.
    const canonical = inOneNotation(value);
    return [rank, Buffer.from(canonical), canonical === value ? "" : value];
  }
  if (value instanceof Date) return [rank, value.getTime(), nanosOf(value)];
  // Values that round to one double are told apart by how far they are from it.
  if (typeof value === "bigint") return [rank, Number(value), roundingError(value)];
  if (value instanceof Decimal) return [rank, Number(value), value];
  if (typeof value === "number") return [rank, value, 0];
  return typeof value === "boolean" ? [rank, value] : [rank];
}

function roundingError(value: bigint): number {
  const rounded = Number(value);
  if (Number.isFinite(rounded)) return Number(value - BigInt(rounded));
  throw new MillpondError("limit", "A bigint that a table is ordered by is beyond ±1.8e308. Order by a part of it.");
}

/** Returns a function that makes a row's sort key from some of its columns. It throws for a value that has no order. */
export function rowSortKey(step: string, by: readonly (readonly [column: string, direction: Direction])[]) {
  const columns = by.map(([column, direction]) => ({ read: orderedInput(step, column), direction }));
  return (row: unknown): string => columns.map(({ read, direction }) => sortKey(read(row), direction)).join("");
}
