import { extensibleCopy, fieldReader, setField } from "../../../base/collections.ts";
import { Decimal } from "../../../base/decimal.ts";
import { errorMessage, MillpondError } from "../../../base/errors.ts";
import { describeValue } from "../../../base/messages.ts";
import { checkFunction, checkOptions, optional, refuse } from "../../../base/options.ts";
import { keyId } from "../../../codec/key.ts";
import { decodeValue } from "../../../codec/value-reader.ts";
import { encodeValue } from "../../../codec/value-writer.ts";
import { type SchemaType, typeAt, UNKNOWN_TYPE } from "../../../schema/type.ts";
import { isOrdered } from "../../compare.ts";
import type { AggregateSignature } from "./signatures.ts";

/**
 * The aggregate function of one column, as in Spark and Flink. The accumulator `A` crosses the shuffle, so the value
 * codec must be able to hold it. `add` and `merge` may mutate and return their first argument. Their second argument
 * goes into other windows too, so they may keep only its immutable parts.
 */
export interface AggregateFunction<A = unknown, Input = unknown> {
  readonly shape: AggregateSignature;
  /** The input columns that the function is known to read. */
  readonly columns: readonly string[];
  /** Whether it has a `where`. */
  readonly isFiltered?: boolean;
  /** The type of the result, for input rows of this type. */
  resultType(rows: SchemaType): SchemaType;
  /** Whether the result depends on the order of the rows. */
  readonly ordered?: boolean;

  /** Extracts the input of `add` from a row, or undefined to skip the row. Throws for a row that cannot be added. */
  read(row: unknown): Input | undefined;
  /** Throws if `add` would. It runs for every column before any column's accumulator changes. */
  check?(accumulator: A, input: Input): void;
  empty(): A;
  add(accumulator: A, input: Input): A;
  merge(accumulator: A, later: A): A;
  result(accumulator: A): unknown;
  /** Convert the accumulator to and from its stored form, where the two differ. */
  save?(accumulator: A): unknown;
  load?(stored: unknown): A;
  /** Its form for tables, unless table/retractable.ts has one. */
  readonly invertible?: Invertible | undefined;
}

/** Keeps an accumulator that a value can be added to (weight 1) or taken out of (weight -1). */
export interface Invertible<A = unknown, Input = unknown> {
  read(row: unknown): Input | undefined;
  empty(): A;
  apply(accumulator: A, input: Input, weight: number): A;
  result(accumulator: A): unknown;
}

/** A column, a nested path or a function of the row. */
export type AnyOperand = string | ((row: never) => unknown);

interface Definition<A, Input> extends Omit<AggregateFunction<A, Input>, "columns" | "resultType"> {
  readonly operands: readonly AnyOperand[];
  /** The type of the result, given those of the operands. */
  type(...operands: SchemaType[]): SchemaType;
}

/**
 * Wraps an aggregate function as a public `Aggregator`, whose type parameters the caller declares. `own` lists the
 * options that it has besides `where`.
 */
export function toAggregator<A, I>(
  { operands, type, ...definition }: Definition<A, I>,
  options: Filter<never>,
  own: readonly string[] = [],
): { "~accumulator": AggregateFunction } {
  const { shape, invertible } = definition;
  const name = shape.aggregate === "custom" ? "aggregator" : shape.aggregate;
  checkOptions(options, name, [...own, "where"]);
  const { where } = options;
  optional(checkFunction, where, `The where of ${name}`);
  const typeOf = (rows: SchemaType, operand: AnyOperand) =>
    (typeof operand === "string" && typeAt(rows, operand)) || UNKNOWN_TYPE;
  const [column] = operands;
  const passes = where && namingErrors(where, `The where of ${column ? formatCall(name, column) : name}`);
  const filtered = <T>(read: Input<T>): Input<T> => (passes ? (row) => (passes(row) ? read(row) : undefined) : read);
  const aggregate: AggregateFunction<A, I> = {
    ...definition,
    columns: operands.filter((operand) => typeof operand === "string"),
    isFiltered: where !== undefined,
    resultType: (rows) => type(...operands.map((operand) => typeOf(rows, operand))),
    read: filtered(definition.read),
    invertible: invertible && { ...invertible, read: filtered(invertible.read) },
  };
  return { "~accumulator": aggregate };
}

export function callNow(apply: (row: never) => unknown, row: unknown): unknown {
  const value = apply(row as never);
  if (!(value instanceof Promise)) return value;
  value.catch(() => undefined);
  throw new MillpondError("user-code", "An aggregator's function gave a promise. Do asynchronous work in mapAsync.");
}

/** The user's function, with `what` in front of any error, since a step may have many such functions. */
function namingErrors(apply: (row: never) => unknown, what: string): Input<unknown> {
  return (row) => {
    try {
      return callNow(apply, row) ?? undefined;
    } catch (cause) {
      const kind = cause instanceof MillpondError ? cause.kind : "user-code";
      throw new MillpondError(kind, `${what} failed: ${errorMessage(cause)}`, { cause });
    }
  };
}

export function anyInput(aggregate: string, operand: AnyOperand): Input<unknown> {
  if (typeof operand === "function") return namingErrors(operand, `The function of ${aggregate}`);
  if (typeof operand !== "string") {
    refuse(`${aggregate} takes the name of a column or a function of the row, not ${describeValue(operand)}.`);
  }
  const read = fieldReader(operand);
  return (row) => read(row) ?? undefined;
}

export function numericInput(aggregate: string, operand: AnyOperand): Input<number | bigint | Decimal> {
  const read = anyInput(aggregate, operand);
  return (row) => {
    const value = read(row);
    if (typeof value === "number" || value === undefined || typeof value === "bigint") return value;
    if (value instanceof Decimal) return value;
    throw badInput(aggregate, operand, value, "a number");
  };
}

export function orderedInput(aggregate: string, operand: AnyOperand): Input<unknown> {
  const read = anyInput(aggregate, operand);
  return (row) => {
    const value = read(row);
    if (value === undefined || isOrdered(value)) return value;
    throw badInput(aggregate, operand, value, "a number, text, a boolean or a date");
  };
}

/** For a value that the accumulator retains, and must therefore copy. */
export function keptInput(aggregate: string, operand: AnyOperand): Input<unknown> {
  const read = anyInput(aggregate, operand);
  return (row) => copyOf(read(row));
}

/** The aggregator as the user wrote it, for a message. */
export function formatCall(aggregate: string, operand: AnyOperand): string {
  return `${aggregate}(${typeof operand === "string" ? `"${operand}"` : "(row) => …"})`;
}

export function badInput(aggregate: string, operand: AnyOperand, value: unknown, wanted: string): MillpondError {
  const message = `${formatCall(aggregate, operand)} needs ${wanted}, but a row has ${describeValue(value)}. Convert it in the schema or with map, or filter the row out.`;
  return new MillpondError("input", message);
}

export const INTEGER: SchemaType = { type: "number", format: "integer" };
export const DOUBLE: SchemaType = { type: "number" };

/** Reads one column of a row for an aggregate function. Null becomes undefined, which skips the row. */
export type Input<T> = (row: unknown) => T | undefined;

/** A deep copy, as the value codec would make it. So a value that cannot be stored fails now, at its own row. */
export function copyOf<T>(value: T): T {
  const copy = copyPlainData(value, PLAIN_DEPTH);
  return (copy === NOT_PLAIN ? decodeValue(encodeValue(value)) : copy) as T;
}

const PLAIN_DEPTH = 4;
const NOT_PLAIN = Symbol("not plain");

/**
 * Copies primitives, arrays and plain objects, to this depth. Those need no codec to check them, and anything else gives
 * `NOT_PLAIN`. Gain over checking first and then copying: 20% on Nexmark's q7.
 */
function copyPlainData(value: unknown, depth: number): unknown {
  if (typeof value !== "object") return typeof value === "function" || typeof value === "symbol" ? NOT_PLAIN : value;
  if (value === null) return value;
  const prototype = depth > 0 && Object.getPrototypeOf(value);
  if (prototype === Array.prototype) {
    const items = (value as unknown[]).slice();
    for (let at = 0; at < items.length; at++) {
      items[at] = copyPlainData(items[at], depth - 1);
      if (items[at] === NOT_PLAIN) return NOT_PLAIN;
    }
    return items;
  }
  if (prototype !== Object.prototype) return NOT_PLAIN;
  const object = extensibleCopy(value as Record<string, unknown>);
  for (const name in object) {
    const field = object[name];
    if (typeof field === "string" || typeof field === "number") continue;
    const copy = copyPlainData(field, depth - 1);
    if (copy === NOT_PLAIN) return NOT_PLAIN;
    setField(object, name, copy);
  }
  return object;
}

/** A primitive that two values share exactly when they would be equal as keys, for use in a Map or a hash. */
export function identityOf(value: unknown): unknown {
  if (typeof value === "string") return value.charCodeAt(0) === 0 ? `\0${value}` : value;
  if (typeof value === "number" || typeof value === "bigint" || typeof value === "boolean") return value;
  return value === null || value === undefined ? null : `\0=${keyId([value])}`;
}

/** `Where` is inferred only if there is a filter, which tells the aggregator's type that its result may be null. */
export interface Filter<Row, Where = unknown> {
  /** Only the rows for which this is true are aggregated, as with SQL's `FILTER (WHERE …)`. */
  where?: (((row: Row) => boolean) & Where) | undefined;
}
