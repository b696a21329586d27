import type { StateId } from "../../codec/key.ts";
import type { StateRecord } from "../keyed-store.ts";
import { checkFormat, fileIdentity, findPart, findStoreId, type Manifest, storeBytes } from "../manifest.ts";
import { mergeBlocks, mergeJoin } from "../merge.ts";
import { PageSizer } from "../page-sizer.ts";
import { ALL_GROUPS, type GroupRange, type IdRange, idsWithPrefix, subtract } from "../ranges.ts";
import type { State } from "../state.ts";
import { BlockIterator, decodeRecord, type Entry, isLive } from "../table/block.ts";
import { TableSet } from "../table-set.ts";

/** The most changed ids that a diff looks up at a time. */
const DIFF_LOOKUPS = 8192;

interface StateVersion {
  readonly state: State;
  readonly manifest: Manifest;
}

/** A put has an `after`; a removal has none. */
interface StateChange<V = unknown> {
  readonly id: StateId;
  readonly before: StateRecord<V> | undefined;
  readonly after: StateRecord<V> | undefined;
}

interface DiffOptions {
  readonly store: string;
  /** Only this key's records. */
  readonly prefix?: StateId | undefined;
  readonly groups?: GroupRange | undefined;
}

/**
 * The records of one store whose value or due time differs between two versions, in id order, in pages. Where the
 * versions are in the same ObjectStore and share most of their files, it reads only the ids in the rest.
 */
export async function* diffVersions<V = unknown>(
  from: StateVersion,
  to: StateVersion,
  { store, prefix, groups = ALL_GROUPS }: DiffOptions,
): AsyncGenerator<StateChange<V>[]> {
  const before = openSide(from, to, store, groups);
  const after = openSide(to, from, store, groups);
  const range = idsWithPrefix(prefix ?? "");
  const pages =
    before.mostlyShared && after.mostlyShared
      ? diffByLookup<V>(before, after, range, new PageSizer(to.state.fetcher.tuning))
      : diffByScan<V>(before, after, range);
  for await (const page of pages) if (page.length > 0) yield page;
}

interface DiffSide {
  readonly all: TableSet;
  /** Only the files that the other version lacks. */
  readonly own: TableSet;
  readonly mostlyShared: boolean;
}

function openSide({ state, manifest }: StateVersion, other: StateVersion, store: string, within: GroupRange): DiffSide {
  checkFormat(manifest.format);
  const id = findStoreId(manifest, store) ?? manifest.nextStoreId;
  const related = state.fetcher.objects === other.state.fetcher.objects && findStoreId(other.manifest, store) === id;
  const theirs = related ? other.manifest.files.filter((file) => findPart(file, id)) : [];
  const own = manifest.files.flatMap((file) => {
    const same = theirs.filter((their) => their.age === file.age && fileIdentity(their) === fileIdentity(file));
    const shared = same.map((their) => their.groups);
    return subtract(file.groups, shared).map((groups) => ({ ...file, groups }));
  });
  return {
    all: new TableSet(state.fetcher, manifest.files, id, within),
    own: new TableSet(state.fetcher, own, id, within),
    mostlyShared: storeBytes(own, id) * 2 <= storeBytes(manifest.files, id),
  };
}

async function* diffByScan<V>(before: DiffSide, after: DiffSide, range: IdRange) {
  const changes: StateChange<V>[] = [];
  const join = mergeJoin(before.all.scan(range), after.all.scan(range), {
    visit(older, newer) {
      const change = compareEntries<V>(older?.entry(), newer?.entry());
      if (change) changes.push(change);
    },
  });
  for await (const _ of join) yield changes.splice(0);
}

async function* diffByLookup<V>(before: DiffSide, after: DiffSide, range: IdRange, sizer: PageSizer) {
  const compare = async (ids: readonly StateId[]) => {
    // One id is never refused for its size.
    const meter = ids.length > 1 ? sizer.meter : undefined;
    const take = (entry: Entry) => {
      meter?.charge(entry);
      return detached(entry);
    };
    const older = await before.all.getMany(ids, take);
    const newer = await after.all.getMany(ids, take);
    return ids.flatMap((_, index) => compareEntries<V>(older[index], newer[index]) ?? []);
  };
  const ids: StateId[] = [];
  for await (const block of mergeBlocks([before.own.scan(range), after.own.scan(range)])) {
    for (const entry = new BlockIterator(block); !entry.done; entry.next()) ids.push(entry.id());
    if (ids.length >= DIFF_LOOKUPS) yield* sizer.pages(ids.splice(0), compare);
  }
  yield* sizer.pages(ids, compare);
}

/** Copies an entry, so that it does not keep its block in memory. */
function detached({ id, dueMs, bytes, start, end }: Entry): Entry {
  return { id, dueMs, bytes: Buffer.from(bytes.subarray(start, end)), start: 0, end: end - start };
}

function compareEntries<V>(older: Entry | undefined, newer: Entry | undefined): StateChange<V> | undefined {
  if (isLive(older) && isLive(newer) && isSame(older, newer)) return undefined;
  const before = isLive(older) ? decodeRecord<V>(older) : undefined;
  const after = isLive(newer) ? decodeRecord<V>(newer) : undefined;
  const id = (before ?? after)?.id;
  return id === undefined ? undefined : { id, before, after };
}

function isSame(a: Entry, b: Entry): boolean {
  return (
    a.dueMs === b.dueMs && Buffer.compare(a.bytes.subarray(a.start, a.end), b.bytes.subarray(b.start, b.end)) === 0
  );
}
