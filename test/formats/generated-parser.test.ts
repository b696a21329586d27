import { deepStrictEqual } from "node:assert";
import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { viewOf } from "../../lib/bytes/bytes.ts";
import { compileParser } from "../../lib/formats/json/generated-parser.ts";
import { LayoutLearner } from "../../lib/formats/json/layout.ts";
import { jsonLineParser, parseJson } from "../../lib/formats/json/parse.ts";
import { endOfPlainText } from "../../lib/formats/json/plain-text.ts";
import { LineBuffer } from "../../lib/formats/lines.ts";

function parserFor(samples, isSpaced = false) {
  const learner = new LayoutLearner();
  for (const sample of samples) learner.learn(JSON.parse(sample));
  const parse = compileParser(learner.layout, { isSpaced, isExact: (name) => name === "exact" });
  return (line, after = "\n") => parse(new LineBuffer(line + after, Buffer.from(line + after)), 0, line.length);
}

/** Also compares the order of the fields. */
function expectSame(row, expected) {
  deepStrictEqual(row, expected);
  deepStrictEqual(JSON.stringify(row), JSON.stringify(expected));
}

test("plain text ends at the first byte that JSON would not hold as it is", () => {
  for (let byte = 0; byte < 256; byte++) {
    const isPlain = byte < 0x80 && JSON.stringify(String.fromCharCode(byte)).length === 3;
    for (let at = 0; at < 6; at++) {
      const ends = [..." !#]\x7f"].map((fill) =>
        endOfPlainText(viewOf(Buffer.alloc(7, fill).fill(byte, at, at + 1)), 0, 6),
      );
      deepStrictEqual(ends, Array(5).fill(isPlain ? 6 : at));
    }
  }
});

test("it takes every line that it has learned from, with any fields in any order", () => {
  const name = fc.constantFrom("a", "b", "", "long name", "toString", "$'`");
  const { object } = fc.letrec((tie) => ({
    scalar: fc.oneof(fc.integer(), fc.string({ unit: "binary" }), fc.constantFrom(null, true, false, 0.25)),
    value: fc.oneof({ maxDepth: 2 }, tie("scalar"), tie("object"), fc.array(tie("value"), { maxLength: 2 })),
    object: fc.dictionary(name, tie("value"), { maxKeys: 3 }),
  }));
  const property = fc.property(fc.array(object, { minLength: 1, maxLength: 5 }), (rows) => {
    const lines = rows.map((row) => JSON.stringify(row));
    const parse = parserFor(lines);
    for (const line of lines) expectSame(parse(line), JSON.parse(line));
  });
  fc.assert(property, { numRuns: 300 });
});

test.for([64, 65, 200])("it takes a row of %i fields", (width) => {
  const values = ["text", 'a "quote"', 0, 7, -7, 0.25, 123456789012345, null];
  const row = Object.fromEntries(Array.from({ length: width }, (_, at) => [`f${at}`, values[at % values.length]]));
  const line = JSON.stringify(row);
  expectSame(parserFor([line])(line), row);
});

test("it reads a number as parseJson does, or declines", () => {
  const parse = parserFor(['{"n":1,"exact":[1]}']);
  const odd = "-0 -0.0 NaN -Infinity -NaN 01 1. .5 1e5 1.5E-7 - 9007199254740993 999999999999999 nul falsy truee";
  const token = fc.oneof(
    fc.double().map(String),
    fc.stringMatching(/^-?\d{1,17}(\.\d{1,17})?$/),
    fc.stringMatching(/^-?\d{1,8}\.\d{1,8}$/),
    fc.constantFrom(...odd.split(" ")),
  );
  const shape = { type: "object", fields: { exact: { type: "array", items: { type: "decimal" } } } } as const;
  let taken = 0;
  const property = fc.property(token, fc.boolean(), (number, isExact) => {
    const line = isExact ? `{"n":1,"exact":[${number}]}` : `{"n":${number},"exact":[]}`;
    const row = parse(line);
    if (row === undefined) return;
    taken++;
    deepStrictEqual(row, parseJson(line, shape));
  });
  fc.assert(property, { numRuns: 3000 });
  expect(taken).toBeGreaterThan(1000);
});

test("it declines a line that is cut or changed into what JSON.parse refuses", () => {
  const sample = '{"s": "x\u0122\\ny", "n": [120, {"t": false}, []], "o": {"a": {}}, "long-name": -1.5e3, "z": null}';
  const parse = parserFor([sample, '{"o": {}}'], true);
  const marks = ["", ...'"\\,:{}[] \t0-.e\u0122\u015c\u012c\x7f'];
  const lines = [...sample].flatMap((_, at) => [
    sample.slice(0, at),
    ...marks.flatMap((mark) => [0, 1].map((dropped) => sample.slice(0, at) + mark + sample.slice(at + dropped))),
  ]);
  let taken = 0;
  for (const line of lines) {
    for (const after of ["", '\r\n"}', `\n${sample}\n`]) {
      const row = parse(line, after);
      if (row === undefined) continue;
      taken++;
      expectSame(row, JSON.parse(line));
    }
  }
  expect(taken).toBeGreaterThan(300);
});

test("names that need escapes, or that set the prototype, never reach the generated code", () => {
  const lines = ['{"__proto__":{"a":1}}', '{"\\"}; throw 1; //":1}', '{"é":1}'];
  expect(lines.map((line) => parserFor([line])(line))).toEqual([undefined, undefined, undefined]);
});

test("a rare optional field is learned, and names that are data do not stop later lines being learned", () => {
  const parse = jsonLineParser();
  const read = (count, rowOf) => {
    const lines = Array.from({ length: count }, (_, n) => JSON.stringify(rowOf(n)));
    const spy = vi.spyOn(JSON, "parse");
    const rows = lines.map((line) => parse(new LineBuffer(line), 0, line.length));
    const plainCalls = spy.mock.calls.length;
    spy.mockRestore();
    expect(rows.map((row) => JSON.stringify(row))).toEqual(lines);
    return plainCalls;
  };
  const withRareField = (n) => (n % 10 ? { n, tags: [] } : { n, rare: { n }, tags: ["a"] });
  expect(read(1000, (n) => ({ [`key${n}`]: n }))).toBe(1000);
  read(1000, withRareField);
  expect(read(1000, withRareField)).toBe(0);
});
