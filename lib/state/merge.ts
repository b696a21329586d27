// The one sorted merge, under scans, the time index, compaction, rewrites and diffs. It works on encoded blocks, so an
// entry that is only passed on is never decoded.

import { lowerBound } from "../base/collections.ts";
import { awaitAll } from "../base/concurrency.ts";
import { ByteWriter, compareBytes } from "../bytes/bytes.ts";
import { BlockIterator } from "./table/block.ts";

/** A stream of entries in id order, a block at a time. A block may be empty, and is valid only until the next one. */
export type Blocks = AsyncIterable<Buffer> | Iterable<Buffer>;

/** An object and not a callback, because V8 would compile a closure, and the join's loop, again in every batch. */
export interface JoinVisitor {
  /** Receives the entry that each of two streams has for one id. At least one is defined. */
  visit(left: BlockIterator | undefined, right: BlockIterator | undefined): void;
}

/** Merges streams, given newest first, into one that has only the newest entry of each id. */
export function mergeBlocks(streams: readonly Blocks[]): Blocks {
  return streams.length <= 1
    ? (streams[0] ?? [])
    : mergeAll(streams.map((blocks, rank) => new MergeInput(blocks, rank)));
}

/**
 * A k-way merge, which copies each entry once: three times as fast as a tree of two-way merges, on 16 streams of large
 * rows. It yields whenever an input needs its next block, so that a caller who stops has read no more.
 */
async function* mergeAll(inputs: readonly MergeInput[]): AsyncGenerator<Buffer> {
  await awaitAll(inputs.map((input) => input.fill()));
  const queue = inputs.filter(({ entry }) => !entry.done).sort(compareInputs);
  const [block, lastId] = [new ByteWriter(), new ByteWriter()];
  while (queue.length > 0) {
    block.length = 0;
    const spent = mergeLoaded(queue, block, lastId);
    yield block.view();
    await spent.fill();
    if (spent.entry.done) queue.shift();
    else sinkFirst(queue);
  }
}

/** Copies entries until the queue's first input has reached the end of its block, and returns that input. */
function mergeLoaded(queue: MergeInput[], block: ByteWriter, lastId: ByteWriter): MergeInput {
  for (;;) {
    const first = queue[0] as MergeInput;
    const { entry } = first;
    // An id that comes again is from an older stream.
    if (compareBytes(lastId.buffer, 0, lastId.length, entry.bytes, entry.idStart, entry.idEnd) !== 0) {
      entry.copyTo(block);
      lastId.length = 0;
      lastId.copy(entry.words, entry.idStart, entry.idEnd);
    }
    entry.next();
    if (entry.done) return first;
    sinkFirst(queue);
  }
}

/** Moves the first input to its place in the otherwise sorted queue. */
function sinkFirst(queue: MergeInput[]): void {
  const [first, second] = queue as [MergeInput, MergeInput?];
  if (second === undefined || compareInputs(first, second) < 0) return;
  const place = 1 + lowerBound(queue.length - 2, (at) => compareInputs(queue[at + 2] as MergeInput, first) < 0);
  for (let at = 0; at < place; at++) queue[at] = queue[at + 1] as MergeInput;
  queue[place] = first;
}

function compareInputs(a: MergeInput, b: MergeInput): number {
  return a.entry.compare(b.entry) || a.rank - b.rank;
}

/**
 * A sort-merge outer join: visits each id of either stream, in order. It yields whenever a stream needs its
 * next block, so that the caller can pass on what it has gathered, or stop.
 */
export async function* mergeJoin(leftBlocks: Blocks, rightBlocks: Blocks, visitor: JoinVisitor): AsyncGenerator<void> {
  const [left, right] = [new MergeInput(leftBlocks), new MergeInput(rightBlocks)];
  for (;;) {
    await awaitAll([left.fill(), right.fill()]);
    if (left.entry.done && right.entry.done) return;
    joinLoaded(left, right, visitor);
    yield;
  }
}

function joinLoaded(left: MergeInput, right: MergeInput, visitor: JoinVisitor): void {
  const [a, b] = [left.entry, right.entry];
  do {
    const order = a.done ? 1 : b.done ? -1 : a.compare(b);
    visitor.visit(order <= 0 ? a : undefined, order >= 0 ? b : undefined);
    if (order <= 0) a.next();
    if (order >= 0) b.next();
  } while (!left.needsInput && !right.needsInput);
}

class MergeInput {
  readonly entry = new BlockIterator();
  /** Lower for a newer stream. */
  readonly rank: number;
  readonly #blocks: AsyncIterator<Buffer> | Iterator<Buffer>;
  #hasMore = true;

  constructor(blocks: Blocks, rank = 0) {
    this.rank = rank;
    this.#blocks = Symbol.asyncIterator in blocks ? blocks[Symbol.asyncIterator]() : blocks[Symbol.iterator]();
  }

  get needsInput(): boolean {
    return this.#hasMore && this.entry.done;
  }

  async fill(): Promise<void> {
    while (this.needsInput) {
      const next = await this.#blocks.next();
      if (next.done) this.#hasMore = false;
      else this.entry.open(next.value);
    }
  }
}
