import { fieldReader } from "../../base/collections.ts";
import { keyId, type StateId } from "../../codec/key.ts";
import { hasNull, type JoinColumns, padRow, type Row, RowJoiner } from "./rows.ts";

export interface StaticJoinSpec {
  readonly type: "inner" | "left" | "leftSemi";
  readonly on: JoinColumns;
}

/** The keys and output of a join with a static table. The engine holds the table, and finds each row's matches. */
export class StaticJoin {
  readonly on: JoinColumns;
  readonly tableColumns: readonly string[];
  /** The join key of a row, or undefined if a null in it means that it matches nothing. */
  readonly streamKey: (row: Row) => StateId | undefined;
  readonly tableKey: (row: Row) => StateId | undefined;
  readonly needsOneMatch: boolean;
  readonly #type: StaticJoinSpec["type"];
  readonly #joiner: RowJoiner;

  constructor({ type, on }: StaticJoinSpec) {
    this.on = on;
    this.tableColumns = on.map(([, right]) => right);
    this.streamKey = matchKey(on.map(([left]) => left));
    this.tableKey = matchKey(this.tableColumns);
    this.needsOneMatch = type === "leftSemi";
    this.#type = type;
    this.#joiner = new RowJoiner(on);
  }

  /** The output for a row of the stream. `columns` are all that the table's rows have. */
  rowsOf(row: Row, matches: readonly Row[] | undefined, columns: Iterable<string>): Row[] {
    if (!matches) return this.#type === "left" ? [padRow(row, columns)] : [];
    return this.needsOneMatch ? [row] : matches.map((match) => this.#joiner.join(row, match));
  }
}

/** The join key of a row, or undefined if a null in it means that it matches nothing. */
function matchKey(columns: readonly string[]): (row: Row) => string | undefined {
  const readers = columns.map(fieldReader);
  return (row) => {
    const values = readers.map((read) => read(row));
    return hasNull(values) ? undefined : keyId(values);
  };
}
