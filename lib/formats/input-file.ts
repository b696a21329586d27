import { isFolder, type ObjectInfo, type ObjectStore } from "../storage/object-store.ts";
import { BadFileError } from "./records.ts";

/** One version of a file, read by range. */
export interface InputFile {
  readonly key: string;
  readonly size: number;
  /** How much to read at a time, if not the usual amount. */
  readonly requestBytes?: number | undefined;
  read(offset: number, length: number): Promise<Uint8Array>;
}

const REQUEST_BYTES = 4 * 1024 * 1024;
/** A read from a disk costs little, and smaller buffers halve the page faults. Gain: 10% on Nexmark's q2. */
const FOLDER_REQUEST_BYTES = 1024 * 1024;
/** How much is fetched past the wanted range, where usually only the rest of a line is needed. */
const OVERRUN_BYTES = 64 * 1024;

export function openInputFile(store: ObjectStore, { key, size, etag }: Omit<ObjectInfo, "modifiedMs">): InputFile {
  const requestBytes = isFolder(store.url) ? FOLDER_REQUEST_BYTES : undefined;
  return { key, size, requestBytes, read: (offset, length) => store.get(key, { offset, length, ifMatch: etag }) };
}

/**
 * A file's bytes from `start`, with one request of read-ahead up to `wantedEnd`. No connection or descriptor stays open
 * between chunks, so a reader may pause, or be dropped, at any point.
 */
export async function* readChunks(file: InputFile, start = 0, wantedEnd = file.size): Chunks {
  const { requestBytes = REQUEST_BYTES } = file;
  const request = (offset: number) => {
    const length = Math.min(requestBytes, Math.max(0, wantedEnd - offset) + OVERRUN_BYTES, file.size - offset);
    const bytes = file.read(offset, length);
    bytes.catch(() => {});
    return bytes;
  };
  let ahead: Promise<Uint8Array> | undefined;
  for (let offset = start; offset < file.size; ) {
    const chunk = await (ahead ?? request(offset));
    if (chunk.length === 0) throw new BadFileError("input", `ends after ${offset} of its ${file.size} bytes.`);
    offset += chunk.length;
    ahead = offset < wantedEnd ? request(offset) : undefined;
    yield chunk;
  }
}

/** A stream of bytes. */
export type Chunks = AsyncIterable<Uint8Array>;

/**
 * Reads the first `size` bytes (or all, if there are fewer), and returns them with a stream that starts from byte 0
 * again.
 */
export async function peek(chunks: Chunks, size: number): Promise<{ head: Buffer; chunks: Chunks }> {
  const iterator = chunks[Symbol.asyncIterator]();
  const taken: Uint8Array[] = [];
  let length = 0;
  while (length < size) {
    const { done, value } = await iterator.next();
    if (done) break;
    taken.push(value);
    length += value.length;
  }
  const head = Buffer.concat(taken, Math.min(size, length));
  const again: AsyncIterator<Uint8Array> = {
    next: async () => (taken.length > 0 ? { value: taken.shift() as Uint8Array } : iterator.next()),
    return: async () => (await iterator.return?.()) ?? { done: true, value: undefined },
  };
  return { head, chunks: { [Symbol.asyncIterator]: () => again } };
}
