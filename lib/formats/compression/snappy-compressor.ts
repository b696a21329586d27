import { snappyCompressor } from "hysnappy";
import { ByteWriter } from "../../bytes/bytes.ts";

/**
 * hysnappy's WebAssembly memory starts at 192 KB, which leaves room for about 57 KB of input and its output. Growing the
 * memory detaches an ArrayBuffer, after which V8 discards the thread's optimized code and checks its every typed array
 * access. Gain: 6% on a run that writes Parquet.
 */
const FRAGMENT_BYTES = 48 * 1024;

let compress: ReturnType<typeof snappyCompressor> | undefined;

/** One Snappy block: its length, and then fragments that do not refer to each other, as Google's encoder writes it. */
export function compressSnappy(bytes: Uint8Array): Uint8Array {
  compress ??= snappyCompressor();
  const block = new ByteWriter();
  block.varint(bytes.length);
  for (let start = 0; start < bytes.length; start += FRAGMENT_BYTES) {
    const fragment = compress(bytes.subarray(start, start + FRAGMENT_BYTES));
    // Each fragment starts with a varint of its own length, which is left out.
    const lengthBytes = fragment.findIndex((byte) => byte < 0x80) + 1;
    block.bytes(fragment.subarray(lengthBytes));
  }
  return block.view();
}
