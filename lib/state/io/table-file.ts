// Reads a state file's bytes: from the block cache, by coalesced range requests, or whole once that is cheaper.

import { crc32 } from "node:zlib";
import { awaitAll } from "../../base/concurrency.ts";
import { must } from "../../base/errors.ts";
import { DamagedObjectError } from "../../storage/object-store.ts";
import type { StateFile } from "../manifest.ts";
import { decompressBlock, type IndexedBlock, indexBlock } from "../table/block.ts";
import { type BlockHandle, type IndexPage, type RootIndex, readPage, readRoot } from "../table/block-index.ts";
import { cacheKey, detached, type Suffix } from "./block-cache.ts";
import type { Fetcher, ReadPolicy } from "./fetcher.ts";

/** A parsed index takes about this many times its stored size. */
const PARSED_GROWTH = 2;
const UNPACKED_SHARE = 1 / 8;
const RESTART_BYTES = 12;

/** Fetches, verifies and caches the root, index pages and blocks of one state file, for the duration of one read. */
export class TableFile {
  readonly #fetcher: Fetcher;
  readonly #file: StateFile;
  readonly #policy: ReadPolicy;
  #suffix: Suffix | undefined;

  constructor(fetcher: Fetcher, file: StateFile, policy: ReadPolicy) {
    this.#fetcher = fetcher;
    this.#file = file;
    this.#policy = policy;
  }

  /** Call this first. The request for the root also fetches as much of the file as a read of `ids` ids justifies. */
  async root(ids: number): Promise<RootIndex> {
    const { rootAt, length, checksum } = this.#file;
    this.#suffix = await this.#fetcher.firstSuffix(this.#file, ids, this.#policy);
    const [root] = await this.#load([{ offset: rootAt, length: length - rootAt, checksum }], (bytes) =>
      readRoot(detached(bytes)),
    );
    return must(root);
  }

  async pages(pageHandles: readonly BlockHandle[]): Promise<IndexPage[]> {
    const { pagesAt } = this.#file;
    const handles = pageHandles.map(({ offset, length, checksum }) => ({ offset: pagesAt + offset, length, checksum }));
    const { start } = must(this.#suffix);
    // The cached suffix is the whole index. Parsed copies of its pages would take the room of other files' indexes.
    if (start > 0 && start <= pagesAt) return (await this.#fetch(handles)).map(readPage);
    return this.#load(handles, (bytes) => readPage(detached(bytes)));
  }

  /** The blocks, still compressed. */
  async blocks(handles: readonly BlockHandle[]): Promise<Buffer[]> {
    return this.#suffix?.start === 0 || this.#policy.isOnePass
      ? this.#fetch(handles)
      : this.#load(handles, detached, 1);
  }

  /** Whether to fetch blocks only for the ids that no newer file has, at the cost of a round trip. Only snapshots do. */
  get waitsForNewerFiles(): boolean {
    return this.#policy.isLarge === true && this.#file.age === 0 && this.#suffix?.start !== 0;
  }

  /** Whether the whole file is in memory, and is small enough for its decompressed blocks to be cached too. */
  get canKeepUnpacked(): boolean {
    return this.#suffix?.start === 0 && this.#file.length <= this.#fetcher.cache.capacity * UNPACKED_SHARE;
  }

  /** A decompressed block, cached with its index page, whose handle is `pageHandle`. Requires `canKeepUnpacked`. */
  unpacked(pageHandle: BlockHandle, page: IndexPage, index: number): IndexedBlock {
    const known = page.unpacked[index];
    if (known) return known;
    const block = indexBlock(decompressBlock(this.#check(page.blocks.at(index), must(this.#suffix))));
    const bytes = block.entries.buffer.byteLength + RESTART_BYTES * block.restarts.length;
    page.unpacked[index] = block;
    this.#fetcher.cache.pieces.grow(cacheKey(this.#file, this.#file.pagesAt + pageHandle.offset), bytes);
    return block;
  }

  async #load<T>(handles: readonly BlockHandle[], parse: (bytes: Buffer) => T, growth = PARSED_GROWTH): Promise<T[]> {
    const { pieces } = this.#fetcher.cache;
    const cached = handles.map(({ offset }) => pieces.get(cacheKey(this.#file, offset)) as T | undefined);
    const fetched = (await this.#fetch(handles.filter((_, index) => cached[index] === undefined))).values();
    const keep = ({ offset, length }: BlockHandle) => {
      const piece = parse(must(fetched.next().value));
      pieces.set(cacheKey(this.#file, offset), piece, length * growth);
      return piece;
    };
    return handles.map((handle, index) => cached[index] ?? keep(handle));
  }

  /** `handles` must be in file order. */
  async #fetch(handles: readonly BlockHandle[]): Promise<Buffer[]> {
    const [fetcher, file, { requestBytes, isOnePass }] = [this.#fetcher, this.#file, this.#policy];
    const first = handles[0]?.offset ?? Infinity;
    if (first < must(this.#suffix).start && !isOnePass) {
      const earned = fetcher.earnedSuffix(file, first < file.pagesAt ? 0 : file.pagesAt);
      if (earned) this.#suffix = await earned;
    }
    const suffix = must(this.#suffix);
    if (first >= suffix.start) return this.#checkAll(handles, suffix);
    const runs = coalesce(handles, requestBytes, fetcher.tuning.windowBytes);
    fetcher.countRequests(file, runs.length, this.#policy);
    const reads = runs.map(async ({ start, end, members }) => {
      const bytes = await fetcher.read(file, start, end);
      return this.#checkAll(members, { start, bytes });
    });
    return (await awaitAll(reads)).flat();
  }

  #checkAll(handles: readonly BlockHandle[], fetched: Suffix): Buffer[] {
    const blocks: Buffer[] = [];
    for (const handle of handles) blocks.push(this.#check(handle, fetched));
    return blocks;
  }

  #check({ offset, length, checksum }: BlockHandle, { start, bytes }: Suffix): Buffer {
    const block = bytes.subarray(offset - start, offset - start + length);
    if (crc32(block) === checksum) return block;
    // The damaged bytes may be cached, and would hide a later repair of the object.
    this.#fetcher.cache.clear();
    const problem = `fails its checksum in the ${length} bytes from byte ${this.#file.offset + offset}`;
    throw new DamagedObjectError(this.#fetcher.objects, this.#file.object, problem);
  }
}

function coalesce(handles: readonly BlockHandle[], gapBytes: number, maxBytes: number) {
  const runs: { start: number; end: number; members: BlockHandle[] }[] = [];
  for (const handle of handles) {
    const run = runs.at(-1);
    const end = handle.offset + handle.length;
    if (run && handle.offset - run.end <= gapBytes && end - run.start <= maxBytes) {
      run.end = end;
      run.members.push(handle);
    } else {
      runs.push({ start: handle.offset, end, members: [handle] });
    }
  }
  return runs;
}
