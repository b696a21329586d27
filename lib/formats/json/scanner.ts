import type { LineBuffer } from "../lines.ts";
import { LONG_NUMBER, NON_FINITE } from "./exact-numbers.ts";
import { endOfPlainText } from "./plain-text.ts";

/** A number with at most this many digits is below 2^53 without its point, so one division rounds it correctly. */
export const MAX_DIGITS = 15;
const POWERS_OF_TEN = Float64Array.from({ length: MAX_DIGITS + 1 }, (_, power) => Number(`1e${power}`));
const NUMBER = /^-?(?:0|[1-9]\d{0,14})(?:\.\d+)?(?:[eE][+-]?\d+)?$/;
const QUOTE = 0x22;
const COMMA = 0x2c;
const MINUS = 0x2d;
const POINT = 0x2e;
const ZERO = 0x30;
const NINE = 0x39;
const BACKSLASH = 0x5c;
const CLOSE_BRACKET = 0x5d;
const CLOSE_BRACE = 0x7d;
const [NULL, TRUE, FALS] = ["null", "true", "fals"].map((word) => Buffer.from(word).readInt32LE());
const LETTER_E = 0x65;

/**
 * Reads the scalars of one line of JSON for a generated parser, which reads the punctuation and the commonest scalars
 * itself. A method leaves `at` after its value. It returns undefined for anything that `parseJson` must see. No loop
 * passes the CR or LF at `end`.
 */
export class Scanner {
  at: number;
  readonly end: number;
  readonly codes: DataView;
  readonly text: string;

  constructor(run: LineBuffer, start: number, end: number) {
    this.at = start;
    this.end = end;
    this.codes = run.codes;
    this.text = run.text;
  }

  /** With `isExact`, it declines a number whose digits a double may not keep. */
  scalar(isExact: boolean): unknown {
    const code = this.codes.getUint8(this.at);
    if (code === QUOTE) return this.#string();
    return code <= NINE ? this.#number(isExact) : this.#word();
  }

  #string(): string | undefined {
    const start = this.at + 1;
    const stop = endOfPlainText(this.codes, start, this.end);
    if (this.codes.getUint8(stop) !== QUOTE) return this.#escapedString(stop);
    this.at = stop + 1;
    return this.text.slice(start, stop);
  }

  #escapedString(firstStop: number): string | undefined {
    const { codes, end, at: start } = this;
    let stop = firstStop;
    while (stop + 2 < end && codes.getUint8(stop) === BACKSLASH) stop = endOfPlainText(codes, stop + 2, end);
    if (codes.getUint8(stop) !== QUOTE) return undefined;
    this.at = stop + 1;
    try {
      return JSON.parse(this.text.slice(start, this.at));
    } catch {
      return undefined;
    }
  }

  #number(isExact: boolean): number | undefined {
    const { codes } = this;
    const isNegative = codes.getUint8(this.at) === MINUS;
    const start = isNegative ? this.at + 1 : this.at;
    let at = start;
    let value = 0;
    let code = codes.getUint8(at);
    for (; code >= ZERO && code <= NINE; code = codes.getUint8(++at)) value = value * 10 + (code - ZERO);
    if (at === start || (at > start + 1 && codes.getUint8(start) === ZERO)) return this.#otherNumber(isExact);
    if (code === POINT) {
      const point = at;
      for (code = codes.getUint8(++at); code >= ZERO && code <= NINE; code = codes.getUint8(++at))
        value = value * 10 + (code - ZERO);
      if (at === point + 1 || at - start > MAX_DIGITS) return this.#otherNumber(isExact);
      value /= POWERS_OF_TEN[at - point - 1] as number;
    }
    if (at - start > MAX_DIGITS || !endsValue(code)) return this.#otherNumber(isExact);
    this.at = at;
    return isNegative ? -value : value;
  }

  #otherNumber(isExact: boolean): number | undefined {
    const start = this.at;
    while (this.at < this.end && !endsValue(this.codes.getUint8(this.at))) this.at++;
    const text = this.text.slice(start, this.at);
    if (isExact && LONG_NUMBER.test(text)) return undefined;
    return NUMBER.test(text) || NON_FINITE.test(text) ? Number(text) : undefined;
  }

  #word(): boolean | null | number | undefined {
    const { codes, at } = this;
    const word = at + 4 < this.end ? codes.getInt32(at, true) : 0;
    const isFalse = word === FALS && codes.getUint8(at + 4) === LETTER_E;
    if (word !== NULL && word !== TRUE && !isFalse) return this.#otherNumber(false);
    this.at += isFalse ? 5 : 4;
    return word === NULL ? null : !isFalse;
  }
}

function endsValue(code: number): boolean {
  return code === COMMA || code === CLOSE_BRACE || code === CLOSE_BRACKET;
}
