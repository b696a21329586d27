// Generates a parser for the lines that fit a layout, with one function for each of its objects and arrays. Each
// function takes a `Scanner` at its opening bracket, leaves it after the closing one, and returns undefined to decline
// the line. In between, the function keeps its offset in the variable `at`.

import { compile } from "../../codegen/compile.ts";
import type { LineParser } from "../lines.ts";
import type { Field, Layout } from "./layout.ts";
import { endOfPlainText } from "./plain-text.ts";
import { MAX_DIGITS, Scanner } from "./scanner.ts";

/**
 * A wider object's function leaves all values to the scanner, since V8 does not optimize a very long function. Gain: 65%
 * on parsing rows of 190 fields.
 */
const MAX_INLINED_FIELDS = 64;

interface Options {
  /** Whether a space follows each comma and colon, as Python writes them. */
  readonly isSpaced: boolean;
  /** Whether a long number anywhere in this field of the row must be declined, to keep its digits. */
  isExact(name: string): boolean;
}

/**
 * The parser returns what `parseJson` would, or undefined. It halves the time of `windows`, and parses a nested line
 * five times as fast.
 */
export function compileParser(layout: Layout, { isSpaced, isExact }: Options): LineParser | undefined {
  const source = new ParserSource(isSpaced ? " " : "");
  const readRow = source.object(layout, isExact);
  const body = `${source.functions.join("\n")}
    return (run, start, end) => {
      const scanner = new Scanner(run, start, end);
      const row = scanner.codes.getUint8(start) === ${codeOf("{")} ? ${readRow} : undefined;
      return scanner.at === end ? row : undefined;
    }`;
  return compile<LineParser>(body, { Scanner, endOfPlainText });
}

/** Users' names reach the code only as JSON string literals. */
class ParserSource {
  readonly functions: string[] = [];
  readonly #space: string;

  constructor(space: string) {
    this.#space = space;
  }

  /** An expression that reads an object. The required fields make a literal, and the others are added to it. */
  object({ fields = [], required }: Layout, isExact: (name: string) => boolean): string {
    const inlines = fields.length <= MAX_INLINED_FIELDS;
    const read = (field: Field, variable: string) => this.#value(field, variable, isExact(field.name), inlines);
    const skipName = ({ name }: Field, isFirst: boolean) =>
      skip(`${isFirst ? "{" : `,${this.#space}`}"${name}":${this.#space}`);
    const leading = fields.slice(0, required);
    const readRequired = leading.map(
      (field, index) => `if (!${skipName(field, index === 0)}) return undefined; ${read(field, `value${index}`)}`,
    );
    const readOptional = fields.slice(required).map((field) => {
      const later = skipName(field, false);
      const isThere = required > 0 ? later : `at === start ? ${skipName(field, true)} : ${later}`;
      return `if (${isThere}) { ${read(field, "value")} object[${JSON.stringify(field.name)}] = value; }`;
    });
    return this.#define(`
      const start = at;
      ${readRequired.join("\n")}
      const object = { ${leading.map(({ name }, index) => `${JSON.stringify(name)}: value${index}`)} };
      ${readOptional.join("\n")}
      if (at === start) at++;
      ${finish("}", "object")}`);
  }

  /** An expression that reads an array. */
  #array(items: Layout, isExact: boolean): string {
    return this.#define(`
      const array = [];
      if (codes.getUint8(++at) !== ${codeOf("]")}) {
        do {
          ${this.#value(items, "item", isExact, true)}
          array.push(item);
        } while (${skip(`,${this.#space}`)});
      }
      ${finish("]", "array")}`);
  }

  /** Statements that declare a variable and read a value into it. */
  #value(layout: Layout, variable: string, isExact: boolean, inlines: boolean): string {
    const object = layout.fields ? `${nextIs("{")} ? ${this.object(layout, () => isExact)} : ` : "";
    const array = layout.items ? `${nextIs("[")} ? ${this.#array(layout.items, isExact)} : ` : "";
    return `
      let ${variable};
      ${inlines && !object && !array ? readCommonScalar(variable) : ""}
      if (${variable} === undefined) {
        scanner.at = at;
        ${variable} = ${object}${array}scanner.scalar(${isExact});
        if (${variable} === undefined) return undefined;
        at = scanner.at;
      }`;
  }

  #define(body: string): string {
    const name = `read${this.functions.length}`;
    this.functions.push(`const ${name} = (scanner) => {
      const { codes, text, end } = scanner;
      let { at } = scanner;
      ${body}
    };`);
    return `${name}(scanner)`;
  }
}

/**
 * Statements that read text with no escapes, or a positive whole number, without a call to the scanner. For any other
 * value they change neither the variable nor `at`. Gain: 7% on `windows`.
 */
function readCommonScalar(variable: string): string {
  const [quote, zero, nine] = ['"', "0", "9"].map(codeOf);
  return `{
    let code = codes.getUint8(at);
    if (code === ${quote}) {
      const stop = endOfPlainText(codes, at + 1, end);
      if (codes.getUint8(stop) === ${quote}) {
        ${variable} = text.slice(at + 1, stop);
        at = stop + 1;
      }
    } else if (code > ${zero} && code <= ${nine}) {
      let whole = 0, stop = at;
      for (; code >= ${zero} && code <= ${nine}; code = codes.getUint8(++stop))
        whole = whole * 10 + (code - ${zero});
      if (stop - at <= ${MAX_DIGITS} && (code === ${codeOf(",")} || code === ${codeOf("}")})) {
        ${variable} = whole;
        at = stop;
      }
    }
  }`;
}

/** Statements that pass the closing bracket, and return the variable. */
function finish(bracket: string, variable: string): string {
  return `if (!${skip(bracket)}) return undefined; scanner.at = at; return ${variable};`;
}

function codeOf(character: string): number {
  return character.charCodeAt(0);
}

function nextIs(character: string): string {
  return `codes.getUint8(at) === ${codeOf(character)}`;
}

/** An expression that passes this ASCII text if it comes next, and says whether it did. It compares 32-bit words. */
function skip(text: string): string {
  const { length } = text;
  const bytes = Buffer.from(text);
  const words = Array.from({ length: Math.ceil(length / 4) }, (_, word) => Math.min(4 * word, length - 4));
  const tests =
    length < 4
      ? Array.from(bytes, (byte, offset) => `codes.getUint8(at + ${offset}) === ${byte}`)
      : words.map((offset) => `codes.getInt32(at + ${offset}, true) === ${bytes.readInt32LE(offset)}`);
  return `(at + ${length} <= end && ${tests.join(" && ")} && (at += ${length}, true))`;
}
