import { mapConcurrent } from "../../base/concurrency.ts";
import { errorMessage, MillpondError } from "../../base/errors.ts";
import { asBuffer, ByteReader, ByteWriter } from "../../bytes/bytes.ts";
import { ByteList, pickNumbers } from "../../bytes/lists.ts";
import { byDigit, countUpTo } from "../../bytes/sort.ts";
import { readFrame, SegmentWriter } from "../../checkpoint/segment.ts";
import { KEY_GROUPS, keyGroupColumn } from "../../codec/key.ts";
import { decodeValue } from "../../codec/value-reader.ts";
import { encodeValue } from "../../codec/value-writer.ts";
import { EncodedItems, ItemEncoder } from "../../operators/keyed/encoded-items.ts";
import { PickedItems } from "../../operators/keyed/grouping.ts";
import type { KeyedItems } from "../../operators/operator.ts";
import type { GroupRange } from "../../state/ranges.ts";
import type { Extent, ObjectStore } from "../../storage/object-store.ts";
import { decodeOrigins, encodeOrigins, type OriginSlice } from "./origins.ts";
import { RowError } from "./row-errors.ts";
import type { KeyedBatch, ShuffleBlock } from "./task.ts";

const CONCURRENT_READS = 32;

/** A row cannot be encoded for the shuffle, for example because it holds a class instance. */
export class UnserializableRowError extends RowError {}

export function computeKeyGroupRange(index: number, tasks: number): GroupRange {
  return { start: Math.ceil((index * KEY_GROUPS) / tasks), end: Math.ceil(((index + 1) * KEY_GROUPS) / tasks) };
}

/** Splits items among the tasks that own their key groups, keeping their order. */
export function partitionByKeyGroup(
  { ids, items, numbers, bytes, origins }: KeyedItems<unknown>,
  tasks: number,
): KeyedItems<unknown>[] {
  if (tasks === 1) return [{ ids, items, numbers, bytes, origins }];
  const owners = keyGroupColumn(ids);
  const counts = countOwners(owners, tasks);
  const order = byDigit(countUpTo(ids.length), owners, tasks);
  let end = 0;
  return counts.map((count) => {
    end += count;
    const indexes = order.subarray(end - count, end);
    const picked = numbers?.map((column) => pickNumbers(column, indexes));
    return {
      ids: ids.pick(indexes),
      items: new PickedItems(items, indexes),
      numbers: picked,
      bytes: bytes?.map((column) => column.pick(indexes)),
      origins: origins && new PickedItems(origins, indexes),
    };
  });
}

/** Replaces each key group with its task's index, in place, and returns each task's count. */
function countOwners(groups: Uint16Array, tasks: number): number[] {
  const counts = new Array<number>(tasks).fill(0);
  for (let index = 0; index < groups.length; index++) {
    const task = Math.floor(((groups[index] as number) * tasks) / KEY_GROUPS);
    groups[index] = task;
    (counts[task] as number)++;
  }
  return counts;
}

/** A block as a task produces it, before it is sent. */
export type OutgoingBlock = ShuffleBlock<readonly KeyedBatch[]>;

/** Carries keyed rows from the tasks of one stage to the tasks of a later one. */
export interface Shuffle<Payload = unknown> {
  /** Sends one task's blocks. `objectName` is a name that no other object has, for a shuffle that stores them. */
  send(blocks: readonly OutgoingBlock[], objectName: string): Promise<readonly ShuffleBlock<Payload>[]>;
  receive(payloads: readonly Payload[]): Promise<KeyedBatch[]>;
}

/** Between tasks on one thread: rows are passed by reference. */
export const MEMORY_SHUFFLE: Shuffle<readonly KeyedBatch[]> = {
  send: async (blocks) => blocks,
  receive: async (payloads) => payloads.flat(),
};

/** Between invocations: each task writes its blocks as one object, and each block is fetched with a ranged read. */
export function objectShuffle(objects: ObjectStore): Shuffle<Extent> {
  return {
    async send(blocks, objectName) {
      const segment = new SegmentWriter(objects, objectName);
      const sent = blocks.map((block) => ({ ...block, payload: segment.addFrame(encodeKeyedBatches(block.payload)) }));
      await segment.write();
      return sent;
    },
    async receive(extents) {
      const fetchBlock = async (extent: Extent) => decodeKeyedBatches(await readFrame(objects, extent));
      return (await mapConcurrent(extents, CONCURRENT_READS, fetchBlock)).flat();
    },
  };
}

type BlockHead = [
  operator: string,
  input: number,
  fieldLists: EncodedItems<unknown>["fieldLists"],
  numberColumns: number,
  byteColumns: number,
  originSlices: OriginSlice[] | undefined,
];

export function encodeKeyedBatches(batches: readonly KeyedBatch[]): Uint8Array {
  const chunks = batches.flatMap((batch) => {
    const items = encodeItems(batch);
    const { operator, input, ids, numbers = [], bytes = [] } = batch;
    const origins = batch.origins && encodeOrigins(batch.origins, ids.length);
    const fields: BlockHead = [operator, input, items.fieldLists, numbers.length, bytes.length, origins?.slices];
    const head = encodeValue(fields);
    const length = new ByteWriter();
    length.varint(head.length);
    return [
      length.view(),
      head,
      ...ids.chunks(),
      ...items.values.chunks(),
      ...numbers.map(asBuffer),
      ...bytes.flatMap((column) => column.chunks()),
      ...(origins?.values.chunks() ?? []),
    ];
  });
  return Buffer.concat(chunks);
}

function encodeItems({ operator, ids, items }: KeyedBatch): EncodedItems<unknown> {
  if (items instanceof PickedItems && items.items instanceof EncodedItems) return items.items.pick(items.indexes);
  const encoder = new ItemEncoder();
  try {
    for (let index = 0; index < ids.length; index++) encoder.add(items.at(index));
  } catch (error) {
    const kind = error instanceof MillpondError ? error.kind : "user-code";
    const message = `A row cannot be sent to another task of "${operator}": ${errorMessage(error)} Map the row to plain data before that step.`;
    const redacted = `A row cannot be sent to another task of "${operator}". Map the row to plain data before that step.`;
    throw new UnserializableRowError(kind, message, { cause: error, redacted });
  }
  return encoder.finish();
}

export function decodeKeyedBatches(block: Uint8Array): KeyedBatch[] {
  const batches: KeyedBatch[] = [];
  for (const reader = new ByteReader(asBuffer(block)); reader.at < block.length; ) {
    const head = block.subarray(reader.skip(reader.varint()), reader.at);
    const [operator, input, fieldLists, numberColumns, byteColumns, slices] = decodeValue(head) as BlockHead;
    const ids = ByteList.read(reader);
    const items = new EncodedItems(ByteList.read(reader), fieldLists);
    const numbers = Array.from({ length: numberColumns }, () => readNumbers(reader, ids.length));
    const bytes = Array.from({ length: byteColumns }, () => ByteList.read(reader));
    const origins = slices && decodeOrigins(slices, new EncodedItems(ByteList.read(reader), []));
    batches.push({ operator, input, ids, items, numbers, bytes, origins });
  }
  return batches;
}

/** Copies the numbers, since their bytes may not be aligned for a Float64Array. */
function readNumbers(reader: ByteReader, count: number): Float64Array {
  const numbers = new Float64Array(count);
  reader.buffer.copy(asBuffer(numbers), 0, reader.skip(numbers.byteLength), reader.at);
  return numbers;
}
