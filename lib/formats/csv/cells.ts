import { badValue } from "../../base/errors.ts";
import { MAX_RECORD_BYTES } from "../../base/limits.ts";
import { recordTooLarge } from "../records.ts";

const QUOTES_OFF = "If quotes are ordinary text in this file, set quote: false";
const BLANKS = /^\s*$/;
/** An empty quoted cell stays empty if more quoted blanks follow, as in `"" ""`. csv-parse reads it so too. */
const BLANKS_IN_QUOTES = /^(?:\s+"\s*")*\s*$/;

/** A row's text, and the line that it starts on. */
export type RowText = { text: string; line: number };

/** A row with its cells. */
export type Row = RowText & { cells: string[] };

export type Dialect = {
  readonly delimiter: string;
  /** The character that escapes a quote inside quotes. */
  readonly escape: string;
  /** If false, a quote is an ordinary character. */
  readonly quote: boolean;
  /** What starts a line that is passed over. */
  readonly comment?: string | undefined;

  /** How many cells a row should have, once the header is known. */
  readonly width?: number | undefined;
};

/**
 * Joins lines into rows, since a quoted cell may hold a line break. Framing rows before parsing them lets a malformed
 * row be rejected alone, with its text and line number.
 */
export class RowFramer {
  readonly #dialect: Dialect;
  #line = 0;
  #open: RowText | undefined;
  /** The open row's only line that is not blank, if that line is a whole row with its quotes taken as text. */
  #wholeAsText: RowText | undefined;

  constructor(dialect: Dialect) {
    this.#dialect = dialect;
  }

  /** Takes whole lines. */
  push(text: string): RowText[] {
    const rows: RowText[] = [];
    // Splitting at a string is quicker than at a pattern. Gain: 9% on reading clicks.
    const lines = text.split(text.includes("\r") ? /\r?\r?\n/ : "\n");
    if (lines.at(-1) === "") lines.pop();
    for (const line of lines) {
      this.#line++;
      if (this.#wholeAsText && line !== "") {
        // Two whole rows in a row show that the quote was text, and opened no cell.
        if (isWholeAsText(line, this.#dialect)) rows.push(...this.end());
        this.#wholeAsText = undefined;
      }
      const row = this.#add(line);
      if (row) rows.push(row);
    }
    return rows;
  }

  /** Ends the open row, if there is one. */
  end(): RowText[] {
    const row = this.#wholeAsText ?? this.#open;
    this.#open = this.#wholeAsText = undefined;
    return row ? [row] : [];
  }

  /** Returns the row that the line completes. */
  #add(line: string): RowText | undefined {
    const { comment, quote } = this.#dialect;
    const open = this.#open;
    if (!open && comment !== undefined && line.startsWith(comment)) return undefined;
    const row = open ? { text: `${open.text}\n${line}`, line: open.line } : { text: line, line: this.#line };
    this.#open = quote && this.#endsInQuotes(line, open !== undefined) ? row : undefined;
    if (this.#open === undefined) return row;
    if (row.text.length > MAX_RECORD_BYTES) {
      throw recordTooLarge(`A quote on line ${row.line} is never closed. ${QUOTES_OFF}.`);
    }
    if (!open && isWholeAsText(line, this.#dialect)) this.#wholeAsText = row;
    return undefined;
  }

  #endsInQuotes(line: string, startsInQuotes: boolean): boolean {
    const { escape: quoteEscape } = this.#dialect;
    let closed = startsInQuotes ? closingQuote(line, -1, quoteEscape) : -1;
    if (startsInQuotes && closed < 0) return true;
    for (let at = line.indexOf('"', closed + 1); at >= 0; at = line.indexOf('"', closed + 1)) {
      closed = this.#startsCell(line, at) ? closingQuote(line, at, quoteEscape) : at;
      if (closed < 0) return true;
    }
    return false;
  }

  #startsCell(line: string, quote: number): boolean {
    const { delimiter } = this.#dialect;
    let before = quote - 1;
    while (line[before] === " " && delimiter !== " ") before--;
    return before < 0 || line[before] === delimiter;
  }
}

/** Most programs that write TSV never quote. So with tabs, a line that has all its cells may hold quotes as text. */
function isWholeAsText(line: string, { delimiter, width = 0 }: Dialect): boolean {
  return delimiter === "\t" && width > 1 && line.split(delimiter).length >= width;
}

function followsBackslash(line: string, quote: number): boolean {
  let start = quote;
  while (line[start - 1] === "\\") start--;
  return (quote - start) % 2 === 1;
}

/** A row's cells, each trimmed outside its quotes. */
export function cellsOf(text: string, dialect: Dialect): string[] {
  // In a row with no quote, no cell is searched for one. Gain: 6% on reading clicks.
  const cells = cut(text, dialect, dialect.quote && text.includes('"'));
  const isOneTsvLine = dialect.delimiter === "\t" && !text.includes("\n");
  if (typeof cells !== "string") {
    const hasSwallowedCells = isOneTsvLine && cells.length < (dialect.width ?? 0) && isWholeAsText(text, dialect);
    return hasSwallowedCells ? cellsOf(text, { ...dialect, quote: false }) : cells;
  }
  // Most programs that write TSV never quote, so a quote is text.
  if (isOneTsvLine && !text.includes('\\"')) return cellsOf(text, { ...dialect, quote: false });
  const hint = dialect.escape === '"' && text.includes('\\"') ? 'If Spark wrote it, set escape: "\\\\"' : QUOTES_OFF;
  throw badValue(`its quotes do not pair up (${cells}). ${hint}`);
}

/** The cells, or else what is wrong with their quotes, in the words of csv-parse, which the tests hold it equal to. */
function cut(text: string, { delimiter, escape: quoteEscape }: Dialect, hasQuotes: boolean): string[] | string {
  const cells: string[] = [];
  for (let start = 0; start <= text.length; ) {
    let end = endOfCell(text, delimiter, start);
    let cell = text.slice(start, end).trim();
    if (hasQuotes && cell.startsWith('"')) {
      const open = text.indexOf('"', start);
      const close = closingQuote(text, open, quoteEscape);
      if (close < 0) return "Quote Not Closed";
      end = endOfCell(text, delimiter, close);
      const mayFollow = close === open + 1 ? BLANKS_IN_QUOTES : BLANKS;
      if (end > close + 1 && !mayFollow.test(text.slice(close + 1, end))) return "Invalid Closing Quote";
      cell = text.slice(open + 1, close);
      if (cell.includes(quoteEscape)) cell = cell.replace(quoteEscape === '"' ? /"(")/g : /\\(.)/gs, "$1");
    } else if (hasQuotes && cell.includes('"') && text.includes("\n")) {
      // In a one-line row a stray quote is text (5" disk). In a longer row it has swallowed other rows.
      return "Invalid Opening Quote";
    }
    cells.push(cell);
    start = end + 1;
  }
  return cells;
}

function endOfCell(text: string, delimiter: string, from: number): number {
  const end = text.indexOf(delimiter, from);
  return end < 0 ? text.length : end;
}

/** Where the quote is that closes the one at `open`, or -1. */
function closingQuote(text: string, open: number, quoteEscape: string): number {
  for (let at = text.indexOf('"', open + 1); at >= 0; at = text.indexOf('"', at + 1)) {
    if (quoteEscape === '"' ? text[at + 1] !== '"' : !followsBackslash(text, at)) return at;
    if (quoteEscape === '"') at++;
  }
  return -1;
}
