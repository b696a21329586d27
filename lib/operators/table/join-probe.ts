// Emits the joined rows of one key that some changed rows can have touched.

import { copyValue } from "../../base/collections.ts";
import { awaitAll } from "../../base/concurrency.ts";
import { must } from "../../base/errors.ts";
import { keyValues, partAt, type StateId, subId } from "../../codec/key.ts";
import type { KeyedStore, StateRecord } from "../../state/keyed-store.ts";
import { AFTER_ALL, idsWithPrefix } from "../../state/ranges.ts";
import { hasNull, type JoinColumns, type JoinType, padRow, type Row, RowJoiner, topLevel } from "../join/rows.ts";
import type { ProcessContext } from "../operator.ts";

export type TableJoinType = JoinType | "leftAnti";

export interface TableJoinSpec {
  readonly type: TableJoinType;
  readonly on: JoinColumns;
  /** Each side's columns, where they are known, for padding. */
  readonly columns: readonly (readonly string[] | undefined)[];
}

export type Counts = readonly [left: number, right: number];

/** The work that one key's changes cause. Its lists have an item for each side. */
export interface Probe {
  /** The digests of the rows that were added, changed or deleted, in order. */
  readonly changed: readonly (readonly string[])[];
  /** Whether the side has got its first row, or lost its last. */
  readonly emptinessChanged: readonly boolean[];
  readonly isBackfill: boolean;
  /** The cursor of the last row that it visited before it was paused. */
  readonly after?: string | undefined;
}

export interface KeyProbe {
  readonly key: StateId;
  readonly probe: Probe;
  readonly counts: Counts;
}

/** A row by its digest. It is undefined if it has been deleted. */
type Named = readonly [name: string, row: Row | undefined];

/** What is read beforehand of one side of a key. `stored` is undefined if it is too large, and must be scanned. */
interface SideRows {
  readonly changed: readonly Named[];
  readonly stored: readonly StateRecord<Row>[] | undefined;
}

export function emitsPairs(type: TableJoinType): boolean {
  return type !== "leftSemi" && type !== "leftAnti";
}

export function keepsUnmatched(type: TableJoinType, side: number): boolean {
  return type === "full" || (side === 0 ? type === "left" || type === "leftAnti" : type === "right");
}

/** The columns that stand for a missing side, as far as the plan knows them. Undefined if that side is never padded. */
export function knownPadding({ type, on, columns }: TableJoinSpec, side: number): string[] | undefined {
  if (!emitsPairs(type) || !keepsUnmatched(type, 1 - side)) return undefined;
  return [...(columns[side] ?? []), ...topLevel(on.map((pair) => must(pair[side])))];
}

/** Orders a probe's visits: the left side before the right, and a side's changed rows before its others. */
function cursorOf(side: number, isChanged: boolean, name = ""): string {
  return `${side}${isChanged ? 0 : 1}${name}`;
}

export class Prober {
  /** How many more rows it may emit. */
  budget = 0;
  readonly #type: TableJoinType;
  readonly #rows: KeyedStore<Row>;
  readonly #context: ProcessContext;
  readonly #joiner: RowJoiner;
  /** By side: the columns that pad the other side's unmatched rows. */
  readonly #padding: readonly (readonly string[])[];

  constructor(spec: TableJoinSpec, rows: KeyedStore<Row>, context: ProcessContext) {
    this.#type = spec.type;
    this.#rows = rows;
    this.#context = context;
    this.#joiner = new RowJoiner(spec.on);
    this.#padding = [0, 1].map((side) => knownPadding(spec, side)?.concat(context.columnsSeen(side)) ?? []);
  }

  /** Calls `done` for each probe, with what is left of it if the budget has run out. */
  async run<T extends KeyProbe>(tasks: readonly T[], done: (task: T, rest: Probe | undefined) => void): Promise<void> {
    const read = async (some: T[]) => ({ some, sides: this.budget > 0 ? await this.#read(some) : [] });
    for await (const { some, sides } of this.#rows.sizer.pages(tasks, read)) {
      for (const [index, task] of some.entries()) {
        done(task, this.budget > 0 ? await this.#visitAll(task, sides.slice(2 * index, 2 * index + 2)) : task.probe);
      }
      await this.#context.flush();
    }
  }

  /** The left and the right side of each key, in one list. */
  async #read(tasks: readonly KeyProbe[]): Promise<SideRows[]> {
    const sides = tasks.flatMap((task) =>
      task.probe.changed.map((names, side) => ({ task, side, names, isNeeded: this.#needsStored(task, side) })),
    );
    const [changed, stored] = await awaitAll([
      this.#rows.getMany(sides.flatMap(({ task, side, names }) => names.map((name) => subId(task.key, side, name)))),
      this.#rows.getSmallRanges(
        sides.flatMap(({ task, side, isNeeded }) => (isNeeded ? idsWithPrefix(subId(task.key, side)) : [])),
      ),
    ]);
    let [nextRow, nextRange] = [0, 0];
    return sides.map(({ names, isNeeded }) => ({
      changed: names.map((name) => [name, changed[nextRow++]?.value]),
      stored: isNeeded ? stored[nextRange++] : [],
    }));
  }

  /** Whether the other side's changes can touch this side's unchanged rows. */
  #needsStored(task: KeyProbe, side: number): boolean {
    const { changed, emptinessChanged, isBackfill } = task.probe;
    const hasPairs = emitsPairs(this.#type) && must(changed[1 - side]).length > 0 && !(isBackfill && side === 0);
    return (hasPairs || (this.#emitsAlone(side) && must(emptinessChanged[1 - side]))) && this.#canMatch(task);
  }

  #emitsAlone(side: number): boolean {
    return keepsUnmatched(this.#type, side) || (this.#type === "leftSemi" && side === 0);
  }

  #canMatch({ key }: KeyProbe): boolean {
    return !hasNull(keyValues(key));
  }

  async #visitAll(task: KeyProbe, sides: readonly SideRows[]): Promise<Probe | undefined> {
    const { key, probe } = task;
    const [after, canMatch] = [probe.after ?? "", this.#canMatch(task)];
    for (const [side, { changed, stored }] of sides.entries()) {
      const isMatched = canMatch && must(task.counts[1 - side]) > 0;
      const partners = canMatch && emitsPairs(this.#type) ? must(sides[1 - side]).changed : [];
      /** Returns the probe to resume if the budget has run out. */
      const visit = (rows: readonly Named[], isChanged: boolean): Probe | undefined => {
        for (const named of rows) {
          const cursor = cursorOf(side, isChanged, named[0]);
          if (cursor <= after) continue;
          // A pair of two changed rows is emitted from its right row.
          if (side === 1 || !isChanged) for (const partner of partners) this.#emitPair(task, side, named, partner);
          if (isChanged || probe.emptinessChanged[1 - side]) this.#emitAlone(task, side, named, isMatched);
          if (this.budget <= 0) return { ...probe, after: cursor };
        }
        return undefined;
      };
      let rest = visit(changed, true);
      const [prefix, names] = [subId(key, side), new Set(probe.changed[side])];
      const unchanged = (records: readonly StateRecord<Row>[]) =>
        records
          .map(({ id, value }): Named => [partAt(id, prefix.length) as string, value])
          .filter(([name]) => !names.has(name));
      if (stored) rest ??= visit(unchanged(stored), false);
      else if (!rest && after < cursorOf(side + 1, true)) {
        const from = after.startsWith(cursorOf(side, false)) ? subId(prefix, after.slice(2)) : prefix;
        for await (const page of this.#rows.scan({ from, to: prefix + AFTER_ALL })) {
          rest = visit(unchanged(page), false);
          await this.#context.flush();
          if (rest) break;
        }
      }
      if (rest) return rest;
    }
    return undefined;
  }

  #emitPair({ key, probe }: KeyProbe, side: number, visited: Named, partner: Named): void {
    const [[leftName, left], [rightName, right]] = side === 0 ? [visited, partner] : [partner, visited];
    let joined: Row | undefined;
    try {
      joined = left && right && this.#joiner.join(left, right);
    } catch (error) {
      this.#context.reject(keyValues(key), [left, right], error);
    }
    this.#emit(subId(key, leftName, rightName), joined, probe);
  }

  /** Emits a row with no partner: padded in an outer join, and as it is in a semi or anti join. */
  #emitAlone({ key, probe }: KeyProbe, side: number, [name, row]: Named, isMatched: boolean): void {
    if (!this.#emitsAlone(side)) return;
    const isThere = row !== undefined && isMatched === (this.#type === "leftSemi");
    this.#emit(
      subId(key, side, name),
      isThere ? padRow(copyValue(row), must(this.#padding[1 - side])) : undefined,
      probe,
    );
  }

  #emit(id: StateId, row: Row | undefined, { isBackfill }: Probe): void {
    this.#context.upsert(id, row, { isBackfill });
    this.budget = this.#context.isFull() ? 0 : this.budget - 1;
  }
}
