// The final aggregation, after the shuffle. It merges a task's partial aggregates into the stored groups a page of keys
// at a time, emits results for the output mode, and evicts the windows that the watermark has closed.

import { must } from "../../../base/errors.ts";
import { ByteList } from "../../../bytes/lists.ts";
import { keyGroupOf, keyId, type StateId } from "../../../codec/key.ts";
import { DueBudget, type KeyedStore, type StateRecord } from "../../../state/keyed-store.ts";
import { PAGE_KEYS } from "../../../state/page-sizer.ts";
import { contains } from "../../../state/ranges.ts";
import type { KeyPage } from "../../keyed/grouping.ts";
import { type Key, keyCodec } from "../../keyed/key.ts";
import type { LookupMarkers } from "../../keyed/lookup-markers.ts";
import { pagesOfKeys } from "../../keyed/pages.ts";
import type { KeyedItems, ProcessContext, ProcessResult } from "../../operator.ts";
import { clockMs } from "../../user-state/single-value.ts";
import type { AggregateFunctions, GroupAccumulators } from "../accumulators.ts";
import { type Aggregation, DISTINCT_STORE, GROUPS_STORE, keyTimeMs } from "../aggregation.ts";
import { checkStoredAccumulators, type StoredAccumulators } from "../aggregators/signatures.ts";
import { type PartialAggregate, type PartialColumns, readPartials } from "../partial/partial-aggregates.ts";
import { type Span, sessionsOf } from "../windows/sessions.ts";
import type { WindowAssigner } from "../windows/spec.ts";
import { Corrections } from "./corrections.ts";
import { DistinctSets } from "./distinct-sets.ts";
import { GroupCodec, type GroupKey } from "./group-codec.ts";
import { readSessions } from "./stored-sessions.ts";

/**
 * Final aggregation, for one task and one batch: merges the partial aggregates into the stored groups, and emits
 * results.
 */
export class AggregateProcessor {
  readonly #aggregation: Aggregation;
  readonly #functions: AggregateFunctions;
  readonly #context: ProcessContext;
  readonly #records: GroupCodec;
  readonly #store: KeyedStore<StoredAccumulators>;
  readonly #looksUp: boolean;
  readonly #markers: LookupMarkers | undefined;
  readonly #distinctSets: DistinctSets | undefined;
  readonly #corrections: Corrections | undefined;
  readonly #largeGroups: { group: GroupUpdate; accumulators: GroupAccumulators }[] = [];

  constructor(
    aggregation: Aggregation,
    context: ProcessContext,
    lookupUntilMs: number,
    markers: LookupMarkers | undefined,
  ) {
    this.#aggregation = aggregation;
    this.#functions = aggregation.functions;
    this.#context = context;
    this.#records = new GroupCodec(aggregation.description, keyCodec(aggregation.key));
    this.#store = context.store(GROUPS_STORE);
    this.#looksUp = context.batchTimeMs < lookupUntilMs;
    this.#markers = markers;
    const { description, allowedLatenessMs } = aggregation;
    this.#distinctSets = description.stores.includes(DISTINCT_STORE)
      ? new DistinctSets(description, this.#records, context)
      : undefined;
    const groups = { records: this.#records, distinctSets: this.#distinctSets, rowOf: this.#rowOf.bind(this) };
    this.#corrections =
      allowedLatenessMs === undefined ? undefined : new Corrections(allowedLatenessMs, groups, context);
  }

  async run(collected: readonly PartialColumns[]): Promise<ProcessResult> {
    const partials = this.#withOnlyGroup(collected.map((columns) => readPartials(columns, this.#aggregation)));
    for await (const updates of changesOf(partials, this.#records, this.#store)) {
      this.#applyPage(updates, this.#looksUp ? await this.#lookUp(updates) : undefined);
      if (this.#largeGroups.length > 0) await this.#applyLarge();
      await this.#context.flush();
    }
    if (this.#aggregation.outputMode === "complete") {
      for await (const page of this.#store.scan()) await this.#emitStored(page);
    }
    const budget = new DueBudget(this.#context.dueLimit);
    if (this.#corrections) return this.#corrections.advance(budget);
    if (this.#aggregation.evicts) await this.#evict(budget);
    await this.#markers?.free(budget);
    return { unfinished: budget.unfinished };
  }

  async #evict(budget: DueBudget): Promise<void> {
    const [emits, sets] = [this.#aggregation.outputMode === "append", this.#distinctSets];
    const onExpired = async (page: StoredGroup[]) => {
      if (emits) await this.#emitStored(page);
      if (sets) for (const record of page) await sets.free(this.#records.placeOf(record).keyId, record.value);
    };
    const nowMs = clockMs(this.#aggregation.byProcessingTime ? "processingTime" : "eventTime", this.#context);
    await this.#store.expire(nowMs, budget, emits || sets ? onExpired : undefined);
  }

  /** The loop has its own method because, inside `run`, V8 would deoptimize it at the end of every batch. */
  #applyPage(updates: readonly GroupUpdate[], found: Map<GroupUpdate, unknown> | undefined): void {
    for (const update of updates) {
      if (this.#apply(update, found?.get(update)) && found?.has(update)) this.#markers?.mark(update.id);
    }
  }

  /** Merges, stores and emits one group. Returns false if the group was rejected instead. */
  #apply(update: GroupUpdate, lookedUp: unknown): boolean {
    const emits = this.#emitsChange(update);
    let row: Key | undefined;
    try {
      const accumulators = this.#totalsOf(update, lookedUp);
      if (this.#distinctSets?.isLarge(accumulators)) {
        this.#largeGroups.push({ group: update, accumulators });
        return true;
      }
      // Compute the result in complete mode too, so that a group whose result throws is rejected before it is stored.
      if (emits || this.#aggregation.outputMode === "complete") {
        row = this.#functions.finish(accumulators, this.#records.keyOf(update));
      }
      this.#write(update, accumulators);
    } catch (error) {
      // The input rows are already aggregated, so their accumulators are what goes to the dead-letter sink.
      const states = update.partials.map((partial) => this.#functions.save(partial.accumulators));
      this.#context.reject(this.#records.keyOf(update), states, error);
      return false;
    }
    if (row && emits) this.#emit(row, update);
    return true;
  }

  /** Whether a group is emitted as soon as it gets a row. */
  #emitsChange(group: GroupKey): boolean {
    return this.#corrections ? this.#corrections.hasEnded(group) : this.#aggregation.outputMode === "update";
  }

  /** Finishes the groups with large distinct counts. Their values are stored by then, so their rows stay counted. */
  async #applyLarge(): Promise<void> {
    const groups = this.#largeGroups.splice(0);
    await must(this.#distinctSets).spill(groups);
    for (const { group, accumulators } of groups) {
      this.#write(group, accumulators);
      if (this.#emitsChange(group)) this.#emitGroup(group, this.#functions.save(accumulators));
    }
  }

  /** A global aggregation (no key and no window) emits its one group in every batch, even a batch with no rows. */
  #withOnlyGroup(collected: readonly KeyedItems<PartialAggregate>[]): readonly KeyedItems<PartialAggregate>[] {
    const { description, window } = this.#aggregation;
    const { groups, resumed } = this.#context;
    const hasRows = collected.some(({ ids }) => ids.length > 0);
    if (window || description.keyColumns?.length !== 0 || hasRows || resumed) return collected;
    const id = keyId([]);
    return contains(groups, keyGroupOf(id))
      ? [{ ids: ByteList.of([id]), items: [{ start: 0, end: 0, accumulators: this.#functions.empty() }] }]
      : [];
  }

  async #lookUp(updates: readonly GroupUpdate[]): Promise<Map<GroupUpdate, unknown>> {
    const absent = updates.filter((update) => update.stored.length === 0);
    const unmarked = await this.#markers?.unmarked(absent.map((update) => update.id));
    const fresh = absent.filter((update) => unmarked?.has(update.id) ?? true);
    const keys = fresh.map((update) => this.#records.keyOf(update));
    const answers = keys.length > 0 ? await this.#context.lookup(keys) : [];
    return new Map(fresh.map((update, index) => [update, answers[index]]));
  }

  #totalsOf({ stored, partials }: GroupUpdate, lookedUp: unknown): GroupAccumulators {
    const functions = this.#functions;
    let accumulators: GroupAccumulators | undefined;
    if (lookedUp !== undefined && lookedUp !== null) {
      const checked = checkStoredAccumulators(lookedUp, this.#aggregation.description.values);
      accumulators = functions.merge(functions.empty(), functions.load(checked));
    }
    for (const { value } of stored)
      accumulators = accumulators ? functions.merge(accumulators, functions.load(value)) : functions.load(value);
    accumulators ??= functions.empty();
    for (const partial of partials) functions.merge(accumulators, partial.accumulators);
    return accumulators;
  }

  #write(update: GroupUpdate, accumulators: GroupAccumulators): void {
    const { id, stored } = update;
    // Of merged sessions, only the earliest can have the same start, and so the same id, as the result.
    const previous = stored[0]?.id === id ? stored[0] : undefined;
    const dueMs = (this.#corrections ?? this.#records).dueMsOf(update);
    this.#store.put(id, this.#functions.save(accumulators), dueMs, previous);
    for (const record of stored) if (record !== previous) this.#store.delete(record);
  }

  async #emitStored(page: readonly StoredGroup[]): Promise<void> {
    this.#emitPage(page);
    await this.#context.flush();
  }

  /** The loop has its own method because, inside `#emitStored`, V8 would compile it again in every batch. */
  #emitPage(page: readonly StoredGroup[]): void {
    for (const record of page) this.#emitGroup(this.#records.placeOf(record), record.value);
  }

  #emitGroup(group: GroupKey, stored: StoredAccumulators): void {
    const row = this.#rowOf(group, stored);
    if (row) this.#emit(row, group);
  }

  /** Undefined if a result cannot be computed, and the group has been rejected. */
  #rowOf(group: GroupKey, stored: StoredAccumulators): Key | undefined {
    try {
      return this.#functions.finish(this.#functions.load(stored), this.#records.keyOf(group));
    } catch (error) {
      this.#context.reject(this.#records.keyOf(group), [stored], error);
      return undefined;
    }
  }

  #emit(row: Key, group: GroupKey): void {
    const { window, eventTimeKey, byProcessingTime } = this.#aggregation;
    if (this.#corrections) this.#context.upsert(this.#records.idOf(group), row);
    else if (window) this.#context.output.push(row, byProcessingTime ? NaN : group.end - 1);
    else this.#context.output.push(row, eventTimeKey === undefined ? NaN : keyTimeMs(row[eventTimeKey]));
  }
}

/** A group that has input in this batch. Its new value is its stored records merged with its partial aggregates. */
export interface GroupUpdate extends GroupKey {
  readonly id: StateId;
  /** More than one if new rows have bridged several stored sessions. */
  stored: readonly StateRecord<StoredAccumulators>[];
  readonly partials: PartialAggregate[];
}

type PartialsByKey = KeyPage<PartialAggregate>;

const NOTHING: readonly never[] = [];
/** Session updates are built this many at a time, so that few survive a minor garbage collection. */
const SESSIONS_AT_ONCE = 1024;

/** Assigns partial aggregates to groups and fetches the groups' stored records, a page at a time. */
export async function* changesOf(
  collected: readonly KeyedItems<PartialAggregate>[],
  records: GroupCodec,
  store: KeyedStore<StoredAccumulators>,
): AsyncIterable<GroupUpdate[]> {
  const withStored = async (updates: GroupUpdate[]) => attachRecords(updates, await store.getMany(updates.map(idOf)));
  for (const keys of pagesOfKeys(collected)) {
    if (records.window?.kind === "session") {
      let first = 0;
      const read = (ids: StateId[]) => readSessions(store, records, ids, (index) => keys.itemsAt(first + index));
      for await (const stored of store.sizer.pages(keys.ids, read)) {
        yield* sessionChanges(keys, first, stored, records);
        first += stored.length;
      }
      continue;
    }
    for (const updates of records.assigner ? windowUpdates(keys, records.assigner, records) : [keyUpdates(keys)]) {
      yield* store.sizer.pages(updates, withStored);
    }
  }
}

function idOf(update: GroupUpdate): StateId {
  return update.id;
}

function attachRecords(updates: GroupUpdate[], records: readonly (StoredGroup | undefined)[]): GroupUpdate[] {
  for (let index = 0; index < updates.length; index++) {
    const record = records[index];
    if (record) (updates[index] as GroupUpdate).stored = [record];
  }
  return updates;
}

/** With no window, each key is one group. Its partial aggregates are built on demand. Gain: 5% on `totals`. */
class LazyGroupUpdate implements GroupUpdate {
  readonly id: StateId;
  readonly keyId: StateId;
  readonly start = 0;
  readonly end = 0;
  stored: GroupUpdate["stored"] = NOTHING;
  readonly #keys: PartialsByKey;
  readonly #index: number;

  constructor(keys: PartialsByKey, index: number) {
    this.keyId = keys.ids[index] as StateId;
    this.id = this.keyId;
    this.#keys = keys;
    this.#index = index;
  }

  get partials(): PartialAggregate[] {
    return this.#keys.itemsAt(this.#index);
  }
}

function keyUpdates(keys: PartialsByKey): GroupUpdate[] {
  const updates: GroupUpdate[] = [];
  for (let index = 0; index < keys.ids.length; index++) updates.push(new LazyGroupUpdate(keys, index));
  return updates;
}

function toUpdate(
  keyId: StateId,
  { start, end }: Span,
  partials: PartialAggregate[],
  records: GroupCodec,
): GroupUpdate {
  return { id: records.idOf({ keyId, start, end }), keyId, start, end, stored: NOTHING, partials };
}

function* windowUpdates(keys: PartialsByKey, assigner: WindowAssigner, records: GroupCodec): Generator<GroupUpdate[]> {
  let page: GroupUpdate[] = [];
  for (let index = 0; index < keys.ids.length; index++) {
    const keyId = keys.ids[index] as StateId;
    for (const window of windowsOf(keys.itemsAt(index), assigner))
      page.push(toUpdate(keyId, window, window.partials, records));
    if (page.length < PAGE_KEYS) continue;
    yield page;
    page = [];
  }
  if (page.length > 0) yield page;
}

function windowsOf(
  panes: readonly PartialAggregate[],
  assigner: WindowAssigner,
): Iterable<Span & { partials: PartialAggregate[] }> {
  const windows = new Map<number, Span & { partials: PartialAggregate[] }>();
  for (const pane of panes) {
    for (let index = assigner.anchoredAt(pane.start); assigner.endOf(index) <= pane.end; index++) {
      const window = windows.get(index);
      if (window) window.partials.push(pane);
      else if (assigner.startOf(index) < pane.end) {
        windows.set(index, { start: assigner.startOf(index), end: assigner.endOf(index), partials: [pane] });
      }
    }
  }
  return windows.values();
}

type StoredGroup = StateRecord<StoredAccumulators>;

/** `stored` has the sessions of the keys from number `first` on. */
function* sessionChanges(
  keys: PartialsByKey,
  first: number,
  stored: readonly StoredGroup[][],
  records: GroupCodec,
): Generator<GroupUpdate[]> {
  let updates: GroupUpdate[] = [];
  for (let index = 0; index < stored.length; index++) {
    const key = first + index;
    addSessions(updates, keys.ids[key] as StateId, keys.itemsAt(key), stored[index] as StoredGroup[], records);
    if (updates.length < SESSIONS_AT_ONCE) continue;
    yield updates;
    updates = [];
  }
  if (updates.length > 0) yield updates;
}

function addSessions(
  updates: GroupUpdate[],
  keyId: StateId,
  partials: PartialAggregate[],
  stored: StoredGroup[],
  records: GroupCodec,
): void {
  const spans: (PartialAggregate | (Span & { record: StoredGroup }))[] = [];
  for (const record of stored)
    spans.push({ start: records.anchorIn(record.id, keyId.length), end: record.dueMs ?? 0, record });
  for (const partial of partials) spans.push(partial);
  for (const session of sessionsOf(spans)) {
    // Stored sessions were added first, so they come first among the members.
    const { members } = session;
    const old = members.findIndex((member) => "accumulators" in member);
    if (old < 0) continue;
    const update = toUpdate(keyId, session, (old === 0 ? members : members.slice(old)) as PartialAggregate[], records);
    if (old > 0) update.stored = (members.slice(0, old) as { record: StoredGroup }[]).map((member) => member.record);
    updates.push(update);
  }
}
