import { copyValue, extensibleCopy, isPlainObject, setField } from "../../base/collections.ts";
import { MillpondError } from "../../base/errors.ts";
import { describeValue } from "../../base/messages.ts";
import { ObjectFactory } from "../../codegen/compile.ts";

export type JoinType = "inner" | "left" | "right" | "full" | "leftSemi";

/** Pairs of a left and a right column that must be equal. */
export type JoinColumns = readonly (readonly [left: string, right: string])[];

export type Row = Record<string, unknown>;

export function asRow(row: unknown): Row {
  if (isPlainObject(row)) return row;
  throw new MillpondError(
    "input",
    `A row of a table or a join is ${describeValue(row)}. Map it to an object of columns first.`,
  );
}

/** A null matches nothing, not even another null. */
export function hasNull(values: readonly unknown[]): boolean {
  return values.some((value) => value === null || value === undefined);
}

/** Builds a join's output row from a left row and the right row that it matches. */
export class RowJoiner {
  readonly #shared: ReadonlySet<string>;
  readonly #values: unknown[] = [];
  #layout: ReturnType<typeof joinLayout>;

  constructor(on: JoinColumns) {
    this.#shared = new Set(on.filter(([left, right]) => left === right).map(([name]) => name));
    this.#layout = joinLayout({}, {}, this.#shared);
  }

  /** The values are copied, since either row may be in other matches too. */
  join(left: Row, right: Row): Row {
    if (!this.#layout.left.fits(left) || !this.#layout.right.fits(right))
      this.#layout = joinLayout(left, right, this.#shared);
    const { takesRight, joined } = this.#layout;
    const values = this.#values;
    let count = 0;
    let column = 0;
    for (const name in left) values[count++] = copyValue(left[name]);
    for (const name in right) if (takesRight[column++]) values[count++] = copyValue(right[name]);
    return joined.make(values);
  }
}

/** The columns of two rows, and of their joined row. */
function joinLayout(leftRow: Row, rightRow: Row, shared: ReadonlySet<string>) {
  const [left, right] = [Object.keys(leftRow), Object.keys(rightRow)];
  const takesRight = right.map((name) => !Object.hasOwn(leftRow, name));
  const clash = right.find((name, column) => !takesRight[column] && !shared.has(name));
  if (clash !== undefined) {
    const message = `Both sides of a join have the column "${clash}". Rename it on one side with map(), or join on it.`;
    throw new MillpondError("query", message);
  }
  const joined = new ObjectFactory([...left, ...right.filter((_, column) => takesRight[column])]);
  return { left: new ObjectFactory(left), right: new ObjectFactory(right), takesRight, joined };
}

/** A row that matched nothing, with null in the other side's columns. */
export function padRow(row: Row, columns: Iterable<string>): Row {
  const padded = extensibleCopy(row);
  for (const name of columns) if (!Object.hasOwn(row, name)) setField(padded, name, null);
  return padded;
}

/** The key columns that a padded row has for the missing side. A nested path is no column of its own. */
export function topLevel(columns: readonly string[]): string[] {
  return columns.filter((name) => !name.includes("."));
}
