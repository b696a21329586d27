// Decodes one page. hyparquet knows the encodings, but makes all of a page's values at once, with a BigInt for each
// INT64 and a Uint8Array for each string. Here values are made only as they are taken, so that they die young, and
// those two types take a shorter way. The layout of a page is in README.md and Encodings.md of apache/parquet-format.

import { isAscii } from "node:buffer";
import type { DataReader, DecodedArray, Encoding, PageHeader } from "hyparquet";
import { convert } from "hyparquet/src/convert.js";
import { decompressPage, readDataPage } from "hyparquet/src/datapage.js";
import { readRleBitPackedHybrid } from "hyparquet/src/encoding.js";
import { readPlain } from "hyparquet/src/plain.js";
import type { ColumnDecoder } from "hyparquet/src/types.js";
import { compressors } from "hyparquet-compressors";
import { must } from "../../base/errors.ts";
import { asBuffer, viewOf } from "../../bytes/bytes.ts";
import { narrowInteger } from "../logical-types.ts";

/** A column that has no children. */
export interface Leaf extends ColumnDecoder {
  readonly maxDefinition: number;
  readonly maxRepetition: number;
}

/** Returns the next values that are not null. An INT64 is a number unless that would round it. */
type Take = (count: number) => DecodedArray;

export interface DataPage {
  /** How many values it has, nulls and empty lists included. */
  readonly count: number;
  /** A list of levels is empty if their maximum is 0. */
  readonly definitions: Uint8Array;
  readonly repetitions: Uint8Array;
  readonly take: Take;
}

export function decodeDictionary(header: PageHeader, body: Uint8Array, leaf: Leaf): DecodedArray {
  const { num_values: count } = must(header.dictionary_page_header);
  return valuesIn(decompressed(body, header.uncompressed_page_size, leaf), "PLAIN", count, leaf)(count);
}

export function decodePage(header: PageHeader, body: Uint8Array, leaf: Leaf, dictionary?: DecodedArray): DataPage {
  const { data_page_header: v1, data_page_header_v2: v2, uncompressed_page_size: size } = header;
  const details = v1 ?? v2;
  if (!details) throw new Error(`it has a page of type ${header.type}`);
  const { num_values: count, encoding } = details;
  // Version 2 leaves the levels uncompressed, and has their lengths in the header.
  const page = v2 ? body : decompressed(body, size, leaf);
  const reader = { view: viewOf(page), offset: 0 };
  const repetitions = readLevels(reader, leaf.maxRepetition, count, v2?.repetition_levels_byte_length);
  const definitions = readLevels(reader, leaf.maxDefinition, count, v2?.definition_levels_byte_length);
  const defined = countDefined(definitions, 0, count, leaf);
  if (defined === 0) return { count, definitions, repetitions, take: () => [] };
  const rest = page.subarray(reader.offset);
  const values = v2 ? decompressed(rest, size - reader.offset, v2.is_compressed === false ? STORED : leaf) : rest;
  const take = encoding.endsWith("_DICTIONARY")
    ? entriesIn(values, defined, dictionary)
    : valuesIn(values, encoding, defined, leaf);
  return { count, definitions, repetitions, take };
}

export function countDefined(definitions: Uint8Array, start: number, end: number, { maxDefinition }: Leaf): number {
  if (maxDefinition === 0) return end - start;
  let count = 0;
  for (let at = start; at < end; at++) if (definitions[at] === maxDefinition) count++;
  return count;
}

const STORED = { codec: "UNCOMPRESSED" } as const;

/** Always a copy, since rows keep views of it, and hyparquet checks a length only against the end of the memory. */
function decompressed(bytes: Uint8Array, size: number, { codec }: Pick<Leaf, "codec">): Uint8Array {
  // A column of nulls has an empty dictionary, and the LZ4 decoder refuses an empty block.
  if (size === 0 && codec !== STORED.codec) return new Uint8Array();
  return codec === STORED.codec ? new Uint8Array(bytes) : decompressPage(bytes, size, codec, compressors);
}

function readLevels(reader: DataReader, max: number, count: number, byteLength: number | undefined): Uint8Array {
  const levels = new Uint8Array(max > 0 ? count : 0);
  if (max > 0) readRleBitPackedHybrid(reader, 32 - Math.clz32(max), levels, byteLength);
  else reader.offset += byteLength ?? 0;
  return levels;
}

function entriesIn(bytes: Uint8Array, total: number, dictionary: DecodedArray = []): Take {
  const [indexes, width] = [new Uint32Array(total), bytes[0]];
  if (width) readRleBitPackedHybrid({ view: viewOf(bytes), offset: 1 }, width, indexes, bytes.length - 1);
  let next = 0;
  return (count) => {
    const values = new Array(count);
    for (let at = 0; at < count; at++) {
      const index = indexes[next++] as number;
      if (index >= dictionary.length) throw new Error("a value is not in its dictionary");
      values[at] = dictionary[index];
    }
    return values;
  };
}

function valuesIn(bytes: Uint8Array, encoding: Encoding, total: number, leaf: Leaf): Take {
  const { type, element } = leaf;
  if (encoding === "PLAIN" && type !== "BOOLEAN") {
    const isText = element.converted_type === "UTF8" || element.logical_type?.type === "STRING";
    const reader = { view: viewOf(bytes), offset: 0 };
    if (isText && type === "BYTE_ARRAY") return (count) => readText(reader, count);
    return (count) => narrowed(convert(readPlain(reader, type, count, element.type_length), leaf));
  }
  // With an empty schema path, hyparquet expects no levels.
  const { dataPage } = readDataPage(bytes, { num_values: total, encoding } as never, { ...leaf, schemaPath: [] });
  let next = 0;
  return (count) => {
    next += count;
    return narrowed(convert(dataPage.slice(next - count, next), leaf));
  };
}

/**
 * Each value follows its length. If all those bytes are ASCII, they are decoded together and then sliced. Gain: 28% on
 * reading clicks.
 */
function readText(reader: DataReader, count: number): string[] {
  const { view, offset: start } = reader;
  for (let left = count; left > 0; left--) reader.offset += 4 + view.getUint32(reader.offset, true);
  if (reader.offset > view.byteLength) throw new Error("a page ends early");
  const bytes = asBuffer(view).subarray(start, reader.offset);
  const text = isAscii(bytes) ? bytes.toString("latin1") : undefined;
  const values = new Array<string>(count);
  for (let index = 0, end = 0; index < count; index++) {
    const from = end + 4;
    end = from + view.getUint32(start + end, true);
    values[index] = text === undefined ? bytes.toString("utf8", from, end) : text.slice(from, end);
  }
  return values;
}

/**
 * Applies `narrowInteger` to 64-bit integers. Signed ones are read as two halves, which makes no BigInt. Gain: 25% on
 * reading clicks.
 */
function narrowed(values: DecodedArray): DecodedArray {
  if (values instanceof BigUint64Array) return Array.from(values, narrowInteger);
  if (!(values instanceof BigInt64Array)) return values;
  const halves = new Int32Array(values.buffer, values.byteOffset, 2 * values.length);
  const numbers = new Float64Array(values.length);
  let largest = 0;
  for (let at = 0; at < numbers.length; at++) {
    const number = (halves[2 * at + 1] as number) * 2 ** 32 + ((halves[2 * at] as number) >>> 0);
    numbers[at] = number;
    largest = Math.max(largest, Math.abs(number));
  }
  return largest > Number.MAX_SAFE_INTEGER ? Array.from(values, narrowInteger) : numbers;
}
