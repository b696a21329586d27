import { copyBytes } from "../../bytes/bytes.ts";
import { FALLBACK, type ScalarEncoder } from "../../codegen/row-writer.ts";
import { isPlainCode } from "./plain-text.ts";

/** For longer text, a call into native code is faster than a loop. Gain: 24% on writing Nexmark's q1. */
const MAX_SHORT_TEXT = 24;

/** Short ASCII texts, finite numbers, booleans, null and dates, byte for byte as `toJsonLine` writes them. */
export const JSON_SCALARS: ScalarEncoder = { name: "json", text: writeText, number: writeNumber, other: writeOther };

const QUOTE = 0x22;
const MINUS = 0x2d;
const POINT = 0x2e;
const ZERO = 0x30;
const ZULU = 0x5a;
const COLON = 0x3a;
const DAY_MS = 86_400_000;

function writeText(view: DataView, text: string, at: number): number {
  const { length } = text;
  if (length > MAX_SHORT_TEXT) return FALLBACK;
  view.setUint8(at, QUOTE);
  for (let index = 0; index < length; index++) {
    const code = text.charCodeAt(index);
    if (!isPlainCode(code)) return FALLBACK;
    view.setUint8(at + 1 + index, code);
  }
  view.setUint8(at + 1 + length, QUOTE);
  return at + length + 2;
}

/** Writes integers without making a string. Gain: 9% on `dedup`. */
function writeNumber(view: DataView, value: number, start: number): number {
  if (!Number.isSafeInteger(value)) return Number.isFinite(value) ? writeFraction(view, value, start) : FALLBACK;
  let at = start;
  if (value < 0) view.setUint8(at++, MINUS);
  const size = Math.abs(value);
  if (size < 1e8) return writeWhole(view, size | 0, at);
  const high = Math.floor(size / 1e8);
  const low = (size - high * 1e8) | 0;
  return writeDigits(view, low % 10_000, writeDigits(view, (low / 10_000) | 0, writeWhole(view, high | 0, at), 4), 4);
}

/** Writes up to three decimal places, as money has, without making a string. Gain: 55% on writing Nexmark's q1. */
function writeFraction(view: DataView, value: number, start: number): number {
  const thousandths = Math.round(value * 1000);
  // No two numbers of up to 15 digits are the same double, so these digits are the shortest that give it.
  const isShort = thousandths > 0 && thousandths < 1e15 && thousandths / 1000 === value;
  if (!isShort) return writeAscii(view, String(value), start);
  const whole = Math.floor(value);
  const fraction = (thousandths - 1000 * whole) | 0;
  const point = writeNumber(view, whole, start);
  view.setUint8(point, POINT);
  return writeDigits(view, fraction, point + 1, 3) - (fraction % 100 === 0 ? 2 : fraction % 10 === 0 ? 1 : 0);
}

function writeOther(view: DataView, value: unknown, at: number): number {
  if (typeof value === "boolean" || value === null) return writeAscii(view, String(value), at);
  const isDate = value instanceof Date && Object.getPrototypeOf(value) === Date.prototype;
  return isDate ? writeDate(view, value.getTime(), at) : FALLBACK;
}

function writeAscii(view: DataView, text: string, at: number): number {
  for (let index = 0; index < text.length; index++) view.setUint8(at + index, text.charCodeAt(index));
  return at + text.length;
}

/** Writes a whole number of up to eight digits. */
function writeWhole(view: DataView, value: number, at: number): number {
  const first = value < 10_000 ? value : (value / 10_000) | 0;
  const end = writeDigits(view, first, at, first < 100 ? (first < 10 ? 1 : 2) : first < 1000 ? 3 : 4);
  return value < 10_000 ? end : writeDigits(view, value - first * 10_000, end, 4);
}

/**
 * Writes the last `width` digits of a number below 10,000, dividing by multiplication and shift. It always stores four
 * bytes.
 */
function writeDigits(view: DataView, value: number, at: number, width: number): number {
  const hundreds = Math.imul(value, 5243) >> 19;
  // Two pairs of digits share one 32-bit word, so that one multiplication divides both by ten.
  const pairs = hundreds | ((value - 100 * hundreds) << 16);
  const tens = (Math.imul(pairs, 103) >> 10) & 0x000f000f;
  const digits = tens | ((pairs - 10 * tens) << 8);
  view.setInt32(at, (digits + ZERO * 0x01010101) >> (32 - 8 * width), true);
  return at + width;
}

const lastDay = { day: NaN, length: 0, words: new DataView(new ArrayBuffer(16)) };

/** Caches the day's text, and computes only the time. Gain over `toISOString`: 10% on `sessions`. */
function writeDate(view: DataView, ms: number, start: number): number {
  if (Number.isNaN(ms)) return FALLBACK;
  const day = Math.floor(ms / DAY_MS);
  if (day !== lastDay.day) {
    const text = `"${new Date(ms).toISOString().slice(0, -"00:00:00.000Z".length)}`;
    lastDay.length = writeAscii(lastDay.words, text, 0);
  }
  lastDay.day = day;
  const time = (ms - day * DAY_MS) | 0;
  const seconds = (time / 1000) | 0;
  const minutes = (seconds / 60) | 0;
  copyBytes(lastDay.words, 0, lastDay.length, view, start);
  const at = start + lastDay.length;
  view.setUint8(writeDigits(view, (minutes / 60) | 0, at, 2), COLON);
  view.setUint8(writeDigits(view, minutes % 60, at + 3, 2), COLON);
  view.setUint8(writeDigits(view, seconds % 60, at + 6, 2), POINT);
  view.setUint8(writeDigits(view, time % 1000, at + 9, 3), ZULU);
  view.setUint8(at + 13, QUOTE);
  return at + 14;
}
