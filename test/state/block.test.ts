import fc from "fast-check";
import { expect, test } from "vitest";
import { ByteWriter } from "../../lib/bytes/bytes.ts";
import { indexBlock, writeEntryHeader } from "../../lib/state/table/block.ts";

// An id's length takes a second byte from 128, and the header from a value of 64 bytes.
const entry = fc.record({
  idBytes: fc.constantFrom(3, 127, 128, 20_000),
  valueBytes: fc.constantFrom(0, 1, 63, 64, 9000),
  dueMs: fc.constantFrom(NaN, 1000),
});

test("a block's restart points are where every fourth entry was written, whatever the entries' sizes", () => {
  const property = fc.property(fc.array(entry, { maxLength: 30, size: "max" }), (entries) => {
    const block = new ByteWriter();
    const starts = entries.map(({ idBytes, valueBytes, dueMs }) => {
      const start = block.length;
      block.text("a".repeat(idBytes));
      writeEntryHeader(block, dueMs, valueBytes);
      block.bytes(new Uint8Array(valueBytes));
      return start;
    });
    expect(indexBlock(block.view()).restarts).toEqual(starts.filter((_, index) => index % 4 === 0));
  });
  fc.assert(property);
});
