import { createHash } from "node:crypto";
import { snappyUncompress } from "hyparquet/src/snappy.js";
import { expect, onTestFinished, test, vi } from "vitest";
import { ByteReader } from "../../lib/bytes/bytes.ts";
import { compressSnappy } from "../../lib/formats/compression/snappy-compressor.ts";

const FRAGMENT = 48 * 1024;
const SIZES = [0, 1, 127, 128, FRAGMENT - 1, FRAGMENT, FRAGMENT + 1, 2 * FRAGMENT, 1_000_003];

const noise = (size) => createHash("shake128", { outputLength: size }).digest();

test("a large block does not grow the WebAssembly memory, even if it does not compress", async () => {
  // A new copy of the module, whose memory no other test can have grown.
  const { compressSnappy } = await import("../../lib/formats/compression/snappy-compressor.ts?fresh");
  const grow = vi.spyOn(WebAssembly.Memory.prototype, "grow");
  onTestFinished(() => grow.mockRestore());
  expect(compressSnappy(noise(4_000_000)).length).toBeGreaterThan(4_000_000);
  expect(grow).not.toHaveBeenCalled();
});

test.for(SIZES)("another decoder reads a block of %i bytes", (size) => {
  for (const bytes of [noise(size), Buffer.alloc(size, "mill pond ")]) {
    const block = Buffer.from(compressSnappy(bytes));
    const plain = Buffer.alloc(new ByteReader(block).varint());
    snappyUncompress(block, plain);
    expect(plain.equals(bytes)).toBe(true);
  }
});
