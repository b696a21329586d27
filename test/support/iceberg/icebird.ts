import { inflateRawSync } from "node:zlib";
import avro from "avsc";
import { icebergRead } from "icebird";

/**
 * A table's rows as icebird reads them, which shares no code with the sink. `get` gives a file's bytes by its path. It
 * stands in for `fetch` meanwhile, so nothing is requested of any host. Run one at a time.
 */
export async function readWithIcebird(metadataPath: string, get: (path: string) => Promise<Uint8Array>) {
  const metadata = JSON.parse(Buffer.from(await get(metadataPath)).toString());
  if (metadata.location.startsWith("s3")) throw new Error("icebird would turn an S3 path into one of AWS's hosts.");
  const real = globalThis.fetch;
  globalThis.fetch = async (path, init) => {
    const stored = await get(String(path));
    const bytes = String(path).endsWith(".avro") ? inflateAvro(Buffer.from(stored)) : stored;
    const [, first, last] = /(\d+)-(\d*)/.exec(new Headers(init?.headers).get("range") ?? "") ?? [];
    if (first === undefined) return new Response(bytes);
    return new Response(bytes.subarray(Number(first), last ? Number(last) + 1 : undefined), { status: 206 });
  };
  try {
    return await icebergRead({ tableUrl: metadata.location, metadata });
  } catch (error) {
    // Its answer for a table with no rows.
    if (error.message.startsWith("No data manifest files")) return [];
    throw error;
  } finally {
    globalThis.fetch = real;
  }
}

const AVRO_MAGIC = { type: "fixed", name: "Magic", size: 4 };
const AVRO_SYNC = { type: "fixed", name: "Sync", size: 16 };
const recordOf = (fields) =>
  avro.Type.forSchema({ type: "record", fields: Object.entries(fields).map(([name, type]) => ({ name, type })) });
const AVRO_HEADER = recordOf({ magic: AVRO_MAGIC, metadata: { type: "map", values: "bytes" }, sync: AVRO_SYNC });
const AVRO_BLOCK = recordOf({ count: "long", records: "bytes", sync: AVRO_SYNC });

/**
 * The same Avro file, uncompressed. icebird inflates a block again and again, by recursion, until it has filled 128 KB, so
 * a small block can overflow the stack.
 */
function inflateAvro(file: Buffer): Buffer {
  let { value: header, offset } = AVRO_HEADER.decode(file);
  if (String(header.metadata["avro.codec"]) !== "deflate") return file;
  const parts = [
    AVRO_HEADER.toBuffer({ ...header, metadata: { ...header.metadata, "avro.codec": Buffer.from("null") } }),
  ];
  while (offset < file.length) {
    const block = AVRO_BLOCK.decode(file, offset);
    parts.push(AVRO_BLOCK.toBuffer({ ...block.value, records: inflateRawSync(block.value.records) }));
    offset = block.offset;
  }
  return Buffer.concat(parts);
}

/** Rows as sorted JSON, without what is null or empty, so that a table's can be compared with a query's. */
export function comparable(rows: readonly unknown[]): string[] {
  const plain = (value) => {
    if (typeof value === "bigint") return Number(value);
    if (value instanceof Date) return value.toISOString();
    if (typeof value !== "object" || value === null) return value ?? null;
    const members = Object.entries(value).map(([name, member]) => [name, plain(member)]);
    const present = members.filter(([, member]) => member !== null).sort();
    return present.length > 0 ? Object.fromEntries(present) : null;
  };
  return rows.map((row) => JSON.stringify(plain(row))).sort();
}
