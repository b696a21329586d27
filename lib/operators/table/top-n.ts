import { copyValue, setField } from "../../base/collections.ts";
import { must } from "../../base/errors.ts";
import { type StateId, subId } from "../../codec/key.ts";
import { decodeValue } from "../../codec/value-reader.ts";
import { encodeValue } from "../../codec/value-writer.ts";
import { GROUPS_STORE } from "../aggregate/aggregation.ts";
import { asRow, type Row } from "../join/rows.ts";
import { type KeySpec, keyCodec } from "../keyed/key.ts";
import { withRecords } from "../keyed/pages.ts";
import type { ProcessContext } from "../operator.ts";
import type { InputChange, Prepared } from "./changes.ts";
import { applyUpdates, EMPTY_FRONT, type Front, MEMBERS_STORE, MultisetUpdate } from "./multiset.ts";
import { type Direction, rowSortKey } from "./sort-key.ts";
import { checkRoom, DIGEST_LENGTH, digest, scanForBackfill, type TableStep } from "./step.ts";
import { TopNBuffer } from "./top-n-buffer.ts";

export interface TopNSpec {
  readonly key: KeySpec;
  readonly n: number;
  readonly by: readonly (readonly [column: string, direction: Direction])[];
  /** The column to add, which counts from 1. */
  readonly rank: string | undefined;
  readonly ties: boolean;
}

const ANY_DIGEST = "-".repeat(DIGEST_LENGTH);

/** A row's sort key ends in a digest of the row, so that a tie is settled the same way in whatever order rows come. */
export function topNStep(spec: TopNSpec): TableStep {
  const { n, by, rank, ties } = spec;
  const [keys, sortKeyOf] = [keyCodec(spec.key), rowSortKey("topN", by)];
  const prepare = (row: unknown, buffer?: TopNBuffer): Prepared[] => {
    const [sortKey, id] = [sortKeyOf(asRow(row)), keys.idOf(row)];
    // Checked before the shuffle, where a sort key that is too long rejects only its row and not the batch.
    checkRoom(id, sortKey + ANY_DIGEST);
    if (buffer?.outranks(id, sortKey)) return [];
    const encoded = encodeValue(row);
    buffer?.add(id, sortKey);
    return [[id, encoded]];
  };
  return {
    description: {
      kind: "topN",
      keyColumns: keys.columns,
      fixed: { n, order: by.map((pair) => pair.join(" ")), rank: rank ?? null, ties },
      values: {},
      stores: [{ name: GROUPS_STORE, counted: true }, MEMBERS_STORE],
    },
    prepare: [prepare],
    appendPreparer() {
      const buffer = new TopNBuffer(n);
      return (row) => prepare(row, buffer);
    },
    async run(changes, context) {
      const store = context.store<Front>(GROUPS_STORE);
      for await (const { ids, records, itemsAt } of withRecords(store, changes.pages())) {
        const updates = ids.map((id, index) =>
          updateOf(spec, sortKeyOf, id, records[index]?.value ?? EMPTY_FRONT, itemsAt(index)),
        );
        await applyUpdates(context, updates);
        for (const [index, { front }] of updates.entries()) {
          const [id, record] = [must(ids[index]), records[index]];
          if (front.size > 0) store.put(id, front, undefined, record);
          else if (record) store.delete(record);
          upsertChangedRows(context, topRows(spec, id, record?.value ?? EMPTY_FRONT), topRows(spec, id, front));
        }
        await context.flush();
      }
      return scanForBackfill(store, context, (page) => {
        const rows = page.flatMap(({ id, value }) => [...topRows(spec, id, value)]);
        for (const [id, { row }] of rows) context.upsert(id, row, { isBackfill: true });
      });
    },
  };
}

function updateOf(
  { n, ties }: TopNSpec,
  sortKeyOf: (row: unknown) => string,
  id: StateId,
  front: Front,
  changes: readonly InputChange[],
) {
  const update = new MultisetUpdate(id, front, { keep: n, tieBreakLength: ties ? DIGEST_LENGTH : 0 });
  const apply = (encoded: Uint8Array, weight: number) => {
    const row = decodeValue(encoded);
    update.add(sortKeyOf(row) + digest(encoded), row, weight);
  };
  for (const { before, after } of changes) {
    if (before) apply(before, -1);
    if (after) apply(after, 1);
  }
  return update;
}

/** By row id. `version` differs whenever the row does. */
type TopRows = Map<StateId, { readonly row: Row; readonly version: string }>;

/** With ranks and no ties, a row's id is its rank, so that a change at one rank is an update. */
export function topRows(
  { n, rank, ties }: Pick<TopNSpec, "n" | "rank" | "ties">,
  id: StateId,
  { first }: Front,
): TopRows {
  const rows: TopRows = new Map();
  let [position, order] = [0, ""];
  for (const [key, value, count] of first) {
    const hash = key.slice(-DIGEST_LENGTH);
    for (let copy = 0; copy < count && (ties || rows.size < n); copy++) {
      if (!ties || key.slice(0, -DIGEST_LENGTH) !== order) position = rows.size + 1;
      order = key.slice(0, -DIGEST_LENGTH);
      const row = copyValue(value as Row);
      if (rank !== undefined) setField(row, rank, position);
      const rowId = rank !== undefined && !ties ? subId(id, position) : subId(id, hash, copy);
      rows.set(rowId, { row, version: rank === undefined ? hash : hash + position });
    }
  }
  return rows;
}

function upsertChangedRows(context: ProcessContext, before: TopRows, after: TopRows): void {
  for (const id of before.keys()) if (!after.has(id)) context.upsert(id, undefined);
  for (const [id, { row, version }] of after) if (before.get(id)?.version !== version) context.upsert(id, row);
}
