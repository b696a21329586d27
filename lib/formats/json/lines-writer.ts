import { Decimal } from "../../base/decimal.ts";
import { MillpondError } from "../../base/errors.ts";
import { MAX_VALUE_BYTES } from "../../base/limits.ts";
import { ByteWriter } from "../../bytes/bytes.ts";
import { FALLBACK, GeneratedRowWriter, type LargeValueWriter, MAX_SCALAR_BYTES } from "../../codegen/row-writer.ts";
import { endOfPlainText } from "./plain-text.ts";
import { JSON_SCALARS } from "./scalar-writer.ts";
import { toJsonLine } from "./stringify.ts";

const { text: writeText, number: writeNumber, other: writeOther } = JSON_SCALARS;
const [LF, QUOTE, COMMA, COLON] = [0x0a, 0x22, 0x2c, 0x3a];
const [OPEN_BRACKET, CLOSE_BRACKET, OPEN_BRACE, CLOSE_BRACE] = [0x5b, 0x5d, 0x7b, 0x7d];
/** A deeper or larger row goes to `toJsonLine`, which also refuses a cycle. */
const MAX_DEPTH = 6;
const MAX_ROW_BYTES = 1024 * 1024;
/** Up to this length, text is given three bytes a character, and is not measured. Gain: 25% on writing Nexmark's bids. */
const MAX_UNMEASURED_TEXT = 4096;
/** Room for one field: a name and a scalar value, with their punctuation. */
const FIELD_BYTES = 2 * MAX_SCALAR_BYTES;
const MAX_PREFIXES = 256;
const ROWS_BEFORE_GIVING_UP = 64;

/** A field's quoted name and colon as 32-bit words, cached once the name has come in two rows running. */
interface FieldPrefix {
  readonly name: string;
  words: number[] | undefined;
}

/**
 * Writes JSON Lines, byte for byte as `toJsonLine` does. Plain objects, arrays and scalars go straight into the buffer,
 * and a row with anything else goes through `toJsonLine`. Gain: 9% on `windows`, 19% on `sessions`.
 */
export class JsonLinesWriter implements LargeValueWriter {
  length = 0;
  readonly #out = new ByteWriter();
  /** By a field's position in the row: the prefix of the name that was last there. */
  readonly #prefixes: FieldPrefix[] = [];
  #field = 0;
  /** Rises with each row that falls back to `toJsonLine`, and falls with each that does not. */
  #misses = 0;
  readonly #generated = new GeneratedRowWriter(JSON_SCALARS, fieldPrefixes, this);

  /** If it throws, nothing has been written. */
  write(row: unknown): void {
    this.#field = 0;
    this.#reserve(this.length, 1);
    let end = this.#generated.write(this.#out.words, row, this.length);
    if (end === FALLBACK) end = this.#anyRow(row);
    this.#out.buffer[end] = LF;
    this.length = end + 1;
  }

  get words(): DataView {
    return this.#out.words;
  }

  writeLarge(value: unknown, at: number): number {
    return this.#large(value, at, 0);
  }

  #anyRow(row: unknown): number {
    this.#field = 0;
    const end = this.#misses < ROWS_BEFORE_GIVING_UP ? this.#object(row, this.length, 0) : FALLBACK;
    this.#misses = end === FALLBACK ? this.#misses + 1 : Math.max(0, this.#misses - 1);
    return end === FALLBACK ? this.#line(toJsonLine(row)) : end;
  }

  /** The lines written, without a copy. Valid until the next write. */
  bytes(): Uint8Array {
    return this.#out.buffer.subarray(0, this.length);
  }

  #line(line: string): number {
    if (line.length > MAX_VALUE_BYTES) {
      const message = "An output row is larger than 64 MB. Split it, or keep the large part elsewhere.";
      throw new MillpondError("limit", message);
    }
    return this.#utf8(line, this.length);
  }

  #utf8(text: string, at: number): number {
    this.#reserve(at, (text.length < MAX_UNMEASURED_TEXT ? 3 * text.length : Buffer.byteLength(text)) + 2);
    return at + this.#out.buffer.write(text, at);
  }

  /** It also keeps the room that generated code needs for the rest of its row. */
  #reserve(at: number, count: number): void {
    this.#out.length = at;
    this.#out.reserve(count + this.#generated.room);
  }

  /** This and the following methods return the offset of the next byte, or FALLBACK. */
  #object(value: unknown, start: number, depth: number): number {
    if (typeof value !== "object" || value === null) return FALLBACK;
    if (Object.getPrototypeOf(value) !== Object.prototype) return FALLBACK;
    let at = start;
    let last: string | undefined;
    // Within for…in, V8 reads a field without looking its name up.
    for (const name in value) {
      last = name;
      const member = (value as Record<string, unknown>)[name];
      if (member === undefined) continue;
      this.#reserve(at, FIELD_BYTES);
      this.#out.buffer[at] = at === start ? OPEN_BRACE : COMMA;
      at = this.#name(name, at + 1);
      if (at === FALLBACK) return at;
      at = this.#value(member, at, depth);
      if (at === FALLBACK || at - this.length > MAX_ROW_BYTES) return FALLBACK;
    }
    // Inherited names come last.
    if (last !== undefined && !Object.hasOwn(value, last)) return FALLBACK;
    return this.#close(start, at, OPEN_BRACE, CLOSE_BRACE);
  }

  #array(items: readonly unknown[], start: number, depth: number): number {
    if ("toJSON" in items) return FALLBACK;
    let at = start;
    for (let index = 0; index < items.length; index++) {
      this.#reserve(at, FIELD_BYTES);
      this.#out.buffer[at] = index === 0 ? OPEN_BRACKET : COMMA;
      at = this.#value(items[index], at + 1, depth);
      if (at === FALLBACK || at - this.length > MAX_ROW_BYTES) return FALLBACK;
    }
    return this.#close(start, at, OPEN_BRACKET, CLOSE_BRACKET);
  }

  /** A container's first member writes its opening bracket, so an empty one has none yet. */
  #close(start: number, end: number, opening: number, closing: number): number {
    let at = end;
    this.#reserve(at, 3);
    if (at === start) this.#out.buffer[at++] = opening;
    this.#out.buffer[at] = closing;
    return at + 1;
  }

  #name(name: string, start: number): number {
    const prefix = this.#prefixes[this.#field++ % MAX_PREFIXES];
    const words = prefix?.name === name ? prefix.words : undefined;
    if (!words) return this.#newName(name, start);
    const view = this.#out.words;
    for (let word = 0; word < words.length; word++) view.setInt32(start + 4 * word, words[word] as number, true);
    return start + name.length + 3;
  }

  #newName(name: string, start: number): number {
    const end = this.#value(name, start, 0);
    const place = (this.#field - 1) % MAX_PREFIXES;
    const prefix = this.#prefixes[place];
    if (prefix?.name !== name) this.#prefixes[place] = { name, words: undefined };
    if (end === FALLBACK) return end;
    this.#reserve(end, FIELD_BYTES);
    this.#out.buffer[end] = COLON;
    const isPlain = end - start === name.length + 2 && end - start < MAX_SCALAR_BYTES;
    if (prefix?.name === name && isPlain) {
      const length = Math.ceil((end + 1 - start) / 4);
      prefix.words = Array.from({ length }, (_, word) => this.#out.words.getInt32(start + 4 * word, true));
    }
    return end + 1;
  }

  #value(value: unknown, at: number, depth: number): number {
    const { words } = this.#out;
    if (typeof value === "number") return writeNumber(words, value, at);
    const end = typeof value === "string" ? writeText(words, value, at) : writeOther(words, value, at);
    return end === FALLBACK ? this.#large(value, at, depth) : end;
  }

  #large(value: unknown, at: number, depth: number): number {
    if (depth === MAX_DEPTH || at - this.length > MAX_ROW_BYTES) return FALLBACK;
    if (typeof value === "string") return value.length > MAX_ROW_BYTES ? FALLBACK : this.#text(value, at);
    if (Array.isArray(value)) return this.#array(value, at, depth + 1);
    if (typeof value === "bigint" || value instanceof Decimal) return this.#utf8(String(value), at);
    return this.#object(value, at, depth + 1);
  }

  /**
   * Copies the text as it is, and writes it again if its bytes show that it may need escapes. Gain: 33% on writing
   * Nexmark's bids.
   */
  #text(text: string, at: number): number {
    const end = this.#utf8(text, at + 1);
    const { buffer, words } = this.#out;
    if (endOfPlainText(words, at + 1, end) < end) return this.#utf8(JSON.stringify(text), at);
    buffer[at] = QUOTE;
    buffer[end] = QUOTE;
    return end + 1;
  }
}

function fieldPrefixes(names: readonly string[]): Uint8Array[] {
  const prefixes = names.map((name, index) => `${index === 0 ? "{" : ","}${JSON.stringify(name)}:`);
  return [...prefixes, "}"].map((prefix) => Buffer.from(prefix));
}
