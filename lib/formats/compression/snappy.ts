// Snappy blocks, and the ways that they are put in a file.

import { createCRC32 } from "hash-wasm";
import { snappyUncompressor } from "hysnappy";
import type { BlockReader } from "../block-reader.ts";
import type { Chunks } from "../input-file.ts";
import { Checksums } from "./checksums.ts";
import { SNAPPY_FRAMED_MAGIC, XERIAL_MAGIC } from "./framing.ts";

/** Three bytes copy at most 64. */
const MAX_RATIO = 22;
const XERIAL_HEADER_BYTES = 16;
const [COMPRESSED, STORED, FIRST_SKIPPABLE, STREAM_IDENTIFIER] = [0, 1, 0x80, 0xff];
const CASTAGNOLI = 0x82f63b78;

const crc32c = new Checksums(() => createCRC32(CASTAGNOLI));

const MAX_SHARED_BYTES = 1024 * 1024;

type Uncompress = ReturnType<typeof snappyUncompressor>;

let shared: Uncompress | undefined;

/**
 * A decoder takes longer to start than a small block takes to decode, so those blocks share one. Its memory never
 * shrinks, so a file with larger blocks has its own. Gain: 60% on reading files of 8 KB.
 */
export function snappyDecoder(input: BlockReader): (block: Buffer) => Uint8Array {
  let own: Uncompress | undefined;
  return (block) => {
    const varint = block.subarray(0, block.findIndex((byte) => byte < 0x80) + 1);
    const size = varint.reduceRight((sum, byte) => sum * 0x80 + (byte & 0x7f), 0);
    input.expect(varint.length > 0 && size <= block.length * MAX_RATIO, "a block has the wrong length");
    input.checkBlockSize(size);
    if (size + block.length > MAX_SHARED_BYTES) own ??= snappyUncompressor();
    shared ??= snappyUncompressor();
    const uncompress = own ?? shared;
    return input.decode(() => uncompress(block, size));
  };
}

/** The whole file is one block. */
export async function* rawSnappy(input: BlockReader): Chunks {
  yield snappyDecoder(input)(await input.join(input));
}

/** The stream of snappy-java, which Firehose writes: a header, then blocks after their lengths. Streams may be joined. */
export async function* xerialSnappy(input: BlockReader): Chunks {
  const decode = snappyDecoder(input);
  while (await input.hasMore()) {
    const isHeader = (await input.peek(XERIAL_MAGIC.length)).toString("latin1") === XERIAL_MAGIC;
    if (isHeader) await input.skip(XERIAL_HEADER_BYTES);
    else yield decode(await input.take((await input.take(4)).readUInt32BE()));
  }
}

/** The chunks of framing_format.txt in google/snappy. */
export async function* framedSnappy(input: BlockReader): Chunks {
  const decode = snappyDecoder(input);
  while (await input.hasMore()) {
    const header = await input.take(4);
    const [type, body] = [header.readUInt8(), await input.take(header.readUIntLE(1, 3))];
    if (type === STREAM_IDENTIFIER) {
      input.expect(Buffer.concat([header, body]).toString("latin1") === SNAPPY_FRAMED_MAGIC, "a header is wrong");
    }
    if (type >= FIRST_SKIPPABLE) continue;
    input.expect((type === COMPRESSED || type === STORED) && body.length >= 4, "a chunk has a wrong header");
    const plain = type === STORED ? body.subarray(4) : decode(body.subarray(4));
    input.expect(masked(await crc32c.of(plain)) === body.readUInt32LE(), "a checksum is wrong");
    yield plain;
  }
}

function masked(crc: number): number {
  return (((crc >>> 15) | (crc << 17)) + 0xa282ead8) >>> 0;
}
