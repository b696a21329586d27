// What the as-of joins of streams and of tables share. A row of the right side is called a version.

import { copyValue, fieldReader } from "../../base/collections.ts";
import { must } from "../../base/errors.ts";
import { MAX_DATE_MS, toEpochMs } from "../../base/time.ts";
import { nanosOf } from "../../base/timestamp.ts";
import { keyId, keyValues, type StateId } from "../../codec/key.ts";
import type { Instant } from "../event-time/buffer.ts";
import { asRow, hasNull, type JoinColumns, padRow, type Row, RowJoiner, topLevel } from "../join/rows.ts";
import { keyOrder, nameKeyColumns } from "../join/side.ts";
import type { OperatorDescription, ProcessContext } from "../operator.ts";

export interface AsOfSpec {
  readonly type: "inner" | "left";
  readonly on: JoinColumns;
  readonly time: readonly [left: string, right: string];
  /** The right side's columns, where they are known, for padding. */
  readonly columns: readonly string[] | undefined;
}

export const [LEFT, RIGHT] = [0, 1] as const;

export const VERSIONS_STORE = "versions";

/** Stands for a null time. It is before every version. */
export const NO_TIME: Instant = { timeMs: -MAX_DATE_MS - 1, nanos: 0 };

export function describeAsOf({ type, on, time }: AsOfSpec): Omit<OperatorDescription, "kind" | "stores"> {
  const [names, order] = [nameKeyColumns(on), keyOrder(on)];
  return {
    keyColumns: order.map((index) => must(names[index])),
    fixed: { type, on: order.map((index) => [...must(on[index])]), time: [...time] },
    values: {},
  };
}

/** Returns a function that gives a row's key and time, or nothing if the row has no part in the result. */
export function placeReader({ type, on, time }: Omit<AsOfSpec, "columns">, side: number) {
  const keyReaders = keyOrder(on).map((index) => fieldReader(must(on[index]?.[side])));
  const [readTime, what] = [fieldReader(must(time[side])), `The join's time column "${time[side]}"`];
  return (row: unknown): { key: StateId; at: Instant } | undefined => {
    const [values, given] = [keyReaders.map((read) => read(asRow(row))), readTime(row)];
    const timeMs = toEpochMs(given, what);
    const at = Number.isNaN(timeMs) ? NO_TIME : { timeMs, nanos: given instanceof Date ? nanosOf(given) : 0 };
    const isPadded = side === LEFT && type === "left";
    return isPadded || (at !== NO_TIME && !hasNull(values)) ? { key: keyId(values), at } : undefined;
  };
}

/** Of a left join: the columns that stand for a missing version, as far as the plan knows them. */
export function knownPadding({ type, on, time, columns = [] }: AsOfSpec): string[] | undefined {
  return type === "left" ? [...columns, ...topLevel([...on, time].map(([, right]) => right))] : undefined;
}

/** Returns a function that makes a left row's result, or nothing if it has none or is rejected. */
export function asOfJoiner(spec: AsOfSpec, context: ProcessContext) {
  const joiner = new RowJoiner([...spec.on, spec.time]);
  const padding = knownPadding(spec)?.concat(context.columnsSeen(RIGHT));
  return (key: StateId, left: Row, version: Row | undefined): Row | undefined => {
    if (!version) return padding && padRow(copyValue(left), padding);
    try {
      return joiner.join(left, version);
    } catch (error) {
      context.reject(keyValues(key), [left, version], error);
      return undefined;
    }
  };
}
