// The entry point to keyed state: readers of one version, and transactions that write the next version's delta.

import { sumBy } from "../base/collections.ts";
import { awaitAll } from "../base/concurrency.ts";
import { must } from "../base/errors.ts";
import { type MemoryBudget, memoryBudget } from "../base/memory-budget.ts";
import type { Host } from "../storage/host.ts";
import type { Extent, ObjectStore } from "../storage/object-store.ts";
import { detached } from "./io/block-cache.ts";
import { Fetcher } from "./io/fetcher.ts";
import type { KeyedReader, KeyedStore } from "./keyed-store.ts";
import {
  checkFormat,
  type DeltaInfo,
  declareStores,
  findStoreId,
  type Manifest,
  placed,
  type WrittenFile,
} from "./manifest.ts";
import { PageSizer } from "./page-sizer.ts";
import { ALL_GROUPS, type GroupRange } from "./ranges.ts";
import { Store } from "./store.ts";
import { TableBuilder } from "./table/builder.ts";
import { TableSet } from "./table-set.ts";
import { type Tuning, tuningFor } from "./tuning.ts";

interface StateOptions {
  /** By default, that of a process outside Lambda. */
  readonly budget?: MemoryBudget | undefined;
  readonly cacheBytes?: number | undefined;
  readonly tuning?: Partial<Tuning> | undefined;
}

/** The entry to all versions of one checkpoint's state. It holds only a cache, so keep it from tick to tick. */
export class State {
  readonly fetcher: Fetcher;
  readonly budget: MemoryBudget;
  readonly #cacheBytes: number | undefined;
  #batchId: string | undefined;

  constructor(objects: ObjectStore, { budget = memoryBudget(), cacheBytes, tuning }: StateOptions = {}) {
    this.budget = budget;
    this.#cacheBytes = cacheBytes;
    this.fetcher = new Fetcher(objects, cacheBytes ?? budget.cache, { ...tuningFor(budget), ...tuning });
  }

  /** Sizes the cache for a batch, and drops the files that its version no longer has. Each task may call it. */
  enterBatch(id: string, { files }: Manifest, inputBytes: number): void {
    if (id === this.#batchId) return;
    this.#batchId = id;
    const { cache, spareCache, smallInput } = this.budget;
    this.fetcher.startBatch(files, this.#cacheBytes ?? cache + (inputBytes <= smallInput ? spareCache : 0));
  }

  /** A store that the manifest does not declare reads as empty. */
  reader<V = unknown>(manifest: Manifest, store: string, groups: GroupRange = ALL_GROUPS): KeyedReader<V> {
    checkFormat(manifest.format);
    return this.begin(declareStores(manifest, [store]), groups).store<V>(store);
  }

  begin(manifest: Manifest, groups: GroupRange = ALL_GROUPS): Transaction {
    checkFormat(manifest.format);
    return new Transaction(this.fetcher, manifest, groups);
  }

  /** Caches a delta's files, so that the next batch need not fetch them. Call it only once the delta is committed. */
  warm({ object, offset }: Extent, files: Delta["chunks"]): void {
    const { cache } = this.fetcher;
    let at = offset;
    for (const bytes of files) {
      const file = { object, offset: at, length: bytes.length };
      if (file.length <= cache.capacity / 2) cache.setSuffix(file, { start: 0, bytes: detached(bytes) });
      at += bytes.length;
    }
  }
}

/** The state of a checkpoint, within the memory of this host. */
export function createState(objects: ObjectStore, { memoryBytes }: Pick<Host, "memoryBytes">): State {
  return new State(objects, { budget: memoryBudget(memoryBytes) });
}

/** A task's changes, for the engine to upload. It has no bytes if the task only cut a time index. */
export interface Delta {
  /** The bytes of each file. */
  readonly chunks: readonly Uint8Array[];
  readonly length: number;
  /** Describes the delta for the manifest, given where its bytes were uploaded. */
  info(extent: Extent): DeltaInfo;
}

/** One task's changes to one version. Nothing refers to its files before the commit, so to abort it, drop it. */
export class Transaction {
  readonly #fetcher: Fetcher;
  readonly #manifest: Manifest;
  readonly #groups: GroupRange;
  readonly #stores = new Map<string, Store<unknown>>();
  readonly #sizer: PageSizer;
  readonly #flushed: WrittenFile[] = [];

  constructor(fetcher: Fetcher, manifest: Manifest, { start, end }: GroupRange) {
    this.#fetcher = fetcher;
    this.#manifest = manifest;
    this.#groups = { start, end };
    this.#sizer = new PageSizer(fetcher.tuning);
  }

  /** The manifest must declare the store. */
  store<V = unknown>(name: string): KeyedStore<V> {
    const store = this.#stores.get(name) ?? this.#open(name);
    this.#stores.set(name, store);
    return store as KeyedStore<V>;
  }

  /** About how much memory the writes hold. */
  get pendingBytes(): number {
    return sumBy([...this.#stores.values()], (store) => store.memoryBytes);
  }

  /** Flushes the memtables to a file if they are full. No read or write may be in progress. */
  async flushIfFull(upload: (bytes: Uint8Array) => Promise<Extent>): Promise<void> {
    const { tuning } = this.#fetcher;
    const stores = this.#inIdOrder().filter((store) => store.encodedBytes > 0);
    if (sumBy(stores, (store) => store.memoryBytes) < tuning.memTableBytes) return;
    const builder = new TableBuilder(tuning, true);
    const firstTimeKeys = stores.map((store) => store.writeMemTable(builder));
    const { bytes, summary } = builder.finish();
    const written = { ...(await upload(bytes)), ...summary };
    const file = placed(written, this.#manifest.age + this.#flushed.push(written), this.#groups);
    for (const [index, store] of stores.entries()) store.replaceMemTable(file, must(firstTimeKeys[index]));
  }

  #inIdOrder(): Store<unknown>[] {
    return [...this.#stores.values()].sort((a, b) => a.id - b.id);
  }

  /** Builds the delta. Returns undefined if nothing changed. */
  async finish(): Promise<Delta | undefined> {
    const { tuning } = this.#fetcher;
    const open = this.#inIdOrder();
    const rewritten = open.filter((store) => store.needsRewrite);
    const changed = open.filter((store) => !store.needsRewrite);
    const changedBytes = sumBy(changed, (store) => store.encodedBytes);
    const delta = new TableBuilder(tuning, changedBytes >= tuning.filterFromBytes);
    // `finish` adds a store's records before its first await, so the stores reach the builder in id order.
    const changes = await awaitAll(changed.map((store) => store.finish(delta)));
    const deltas = delta.records > 0 ? [delta.finish()] : [];
    const files = [...deltas];
    for (const store of rewritten) {
      const { change, file } = await store.rewrite();
      changes.push(change);
      if (file) files.push(file);
    }
    const stores = changes.filter((change) => change !== undefined);
    if (stores.length === 0) return undefined;
    const groups = this.#groups;
    const chunks = files.map(({ bytes }) => bytes);
    const lengthOf = (some: readonly Uint8Array[]) => sumBy(some, (bytes) => bytes.length);
    const info = ({ object, offset }: Extent): DeltaInfo => {
      const written = files.map(({ bytes, summary }, index) => ({
        object,
        offset: offset + lengthOf(chunks.slice(0, index)),
        length: bytes.length,
        ...summary,
      }));
      const snapshots = written.splice(deltas.length);
      return {
        groups,
        stores,
        ...(written[0] && { file: written[0] }),
        ...(snapshots.length > 0 && { snapshots }),
        ...(this.#flushed.length > 0 && { flushed: this.#flushed }),
      };
    };
    return { chunks, length: lengthOf(chunks), info };
  }

  #open(name: string): Store<unknown> {
    const id = must(findStoreId(this.#manifest, name), `the store "${name}" to be declared`);
    const stored = new TableSet(this.#fetcher, this.#manifest.files, id, this.#groups);
    return new Store(id, stored, this.#groups, this.#fetcher.tuning, this.#sizer);
  }
}
