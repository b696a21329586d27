import { deepStrictEqual } from "node:assert";
import { expect, test } from "vitest";
import { copyOf } from "../../../lib/operators/aggregate/aggregators/aggregate-function.ts";

/** The objects that a value is made of. */
function objectsIn(value) {
  if (typeof value !== "object" || value === null) return [];
  return [value, ...Object.values(value).flatMap(objectsIn)];
}

test.for([
  { what: "plain data", value: { text: "a", list: [1, { n: 2n, none: null }], missing: undefined } },
  { what: "deeply nested data", value: [[[[[[{ a: [1] }]]]]]] },
  { what: "a nested date and set", value: [{ at: new Date(5) }, new Set([1])] },
  { what: "a field named __proto__", value: JSON.parse('{ "__proto__": { "a": 1 } }') },
])("a copy of $what is equal, and shares no object", ({ value }) => {
  const copy = copyOf(value);
  deepStrictEqual(copy, value);
  expect(objectsIn(copy).filter((object) => objectsIn(value).includes(object))).toEqual([]);
});

test("a value that cannot be stored is refused by its path", () => {
  const cycle = { inner: {} };
  cycle.inner.outer = cycle;
  expect(() => copyOf({ list: [() => 1] })).toThrow("value.list[0] is a function");
  expect(() => copyOf(cycle)).toThrow("a reference to an object that contains it");
});
