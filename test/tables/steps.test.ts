import { crc32 } from "node:zlib";
import * as m from "millpond";
import { testQuery } from "millpond/testing";
import { describe, expect, test } from "vitest";
import { encodeValue } from "../../lib/codec/value-writer.ts";
import { read, sink } from "../query/support.ts";
import { tableOf, viewOf, viewQuery } from "./support.ts";

const gone = (id, fields = {}) => ({ id, gone: true, ...fields });

describe("toTable", () => {
  test("keeps a delete's version, so that an older row cannot bring the key back", async () => {
    const after = viewOf(tableOf("in", { version: "v" }));
    await after([gone(1, { v: 5 })]);
    expect(await after([{ id: 1, v: 4 }])).toEqual([]);
    expect(await after([{ id: 1, v: 5 }])).toEqual([{ id: 1, v: 5 }]);
  });

  test("compares a list of versions item by item", async () => {
    const after = viewOf(tableOf("in", { version: (row) => row.v }));
    expect(await after([[2, 10n], [2, 9n], [1, 99n], null].map((v) => ({ id: 1, v })))).toEqual([
      { id: 1, v: [2, 10n] },
    ]);
  });

  test("takes none of a record's changes if one of them is rejected", async () => {
    const changes = { decode: ({ rows }) => rows.map((row) => ({ row, version: row.v })) };
    const after = viewOf(read().toTable({ key: ["id"], changes }), { rejected: sink() });
    const rows = [
      { id: 1, v: 2 },
      { id: 2, v: NaN },
    ];
    expect(await after([{ rows: [{ id: 1, v: 1 }] }, { rows }])).toEqual([{ id: 1, v: 1 }]);
  });

  test("with a ttl, deletes idle keys and frees all their state", async () => {
    const after = viewOf(
      tableOf("in", { version: "v", ttl: "1 hour" })
        .groupBy("k")
        .aggregate({ n: m.max("id") }),
    );
    await after([{ id: 1, k: "idle", v: 1 }, { id: 2, k: "busy", v: 1 }, gone(3, { v: 9 })]);
    after.run.advance("40 minutes");
    await after([{ id: 2, k: "busy", v: 2 }]);
    after.run.advance("40 minutes");
    expect(await after()).toEqual([{ k: "busy", n: 2 }]);
    after.run.advance("1 hour");
    expect(await after()).toEqual([]);
    expect(after.run.progress.at(-1).operators.map(({ stateRows }) => stateRows)).toEqual([0, 0, 0]);
    expect(await after([{ id: 3, k: "back", v: 1 }])).toEqual([{ k: "back", n: 3 }]);
  });

  test("applies the updates of a stream's aggregate, and refuses them with no key", async () => {
    const counts = read().groupBy("k").aggregate({ n: m.count() }, { id: "counts" });
    const after = viewOf(
      counts
        .toTable({ key: ["k"] })
        .groupBy("n")
        .aggregate({ keys: m.count() }, { id: "histogram" }),
    );
    await after([{ k: "a" }, { k: "b" }]);
    expect(await after([{ k: "a" }])).toEqual([1, 2].map((n) => ({ n, keys: 1 })));
    expect(() => viewQuery(counts.toTable())).toThrow("In append mode");
  });
});

describe("what is taken back is what was given", () => {
  const totals = (apply) =>
    tableOf()
      .map(apply)
      .groupBy((row) => ({ k: row.k }))
      .aggregate({ total: m.sum((row) => row.v) });

  test("by a function that is not deterministic", async () => {
    let calls = 0;
    const after = viewOf(totals(() => ({ k: ++calls, v: calls })));
    await after([{ id: 1 }, { id: 2 }]);
    expect(await after([gone(1), { id: 2 }])).toEqual([{ k: 3, total: 3 }]);
    expect(calls).toBe(3);
  });

  test("by a function that has since been changed", async () => {
    const after = viewOf(totals(({ id }) => ({ k: "old", v: id })));
    await after([{ id: 1 }, { id: 2 }, { id: 4 }]);
    expect(
      await after(
        [gone(1), { id: 2 }],
        totals(({ id }) => ({ k: "new", v: 10 * id })),
      ),
    ).toEqual([
      { k: "new", total: 20 },
      { k: "old", total: 4 },
    ]);
  });

  test("by a function that then throws for the row", async () => {
    const after = viewOf(
      totals(({ v }) => ({ k: v.length, v: 1 })),
      { rejected: sink("rejected") },
    );
    await after([{ id: 1, v: "a" }]);
    expect([await after([{ id: 1, v: null }]), after.run.sink("rejected").length]).toEqual([[], 1]);
  });
});

describe("aggregate", () => {
  const valued = (...values) => values.map((v, id) => ({ id, v }));
  const all = () => tableOf().aggregate({ sum: m.sum("v"), avg: m.avg("v"), variance: m.variance("v") });

  test.each([1e16, 1.7e308, 0.1, 5e-324, NaN, -Infinity])("is left exact when %s is taken out", async (v) => {
    const after = viewOf(all());
    await after(valued(v, 1, 2));
    expect(await after([gone(0)])).toEqual([{ sum: 3, avg: 1.5, variance: 0.5 }]);
  });

  test.each([
    [[0.1, 0.2, 0.3], 0.6],
    [[1e308, 1e308, -1e308], 1e308],
    [[1e308, 1e308], Infinity],
    [[2 ** 53, 1, 2 ** -60], 2 ** 53 + 2],
    [[5e-324, 5e-324], 1e-323],
    [[Infinity, -Infinity], NaN],
    [[2n ** 70n, 1], 2n ** 70n + 1n],
    [[m.Decimal.from("0.10"), m.Decimal.from("0.25"), 1], m.Decimal.from("1.35")],
  ])("rounds the sum of %s once", async (values, sum) => {
    expect((await viewOf(all())(valued(...values)))[0].sum).toEqual(sum);
  });

  test("has its one row before any input, and after all has gone", async () => {
    const after = viewOf(tableOf().aggregate({ n: m.count(), max: m.max("v") }));
    const empty = [{ n: 0, max: null }];
    expect([await after(), await after(valued(7)), await after([gone(0)])]).toEqual([empty, [{ n: 1, max: 7 }], empty]);
  });

  test.each([
    ["text, by code point", ["", "a", "a\0", "ab", "\uffff", "😀"]],
    ["times", ["2024-05-01T12:00:00+02:00", "2024-05-01T10:00:00.000001Z", "2024-05-01 10:00:01"]],
    ["timestamps", [new Date(-1), new m.Timestamp(-1, 1), new Date(0)]],
    ["numbers", [-Infinity, -1, 0.5, 2n ** 60n, 2n ** 60n + 1n, Infinity, NaN]],
    ["decimals", ["-1.00000000000000000002", "-1.00000000000000000001", "0"].map(m.Decimal.from)],
  ])("finds the next least and greatest of %s", async (_, ascending) => {
    const after = viewOf(tableOf().aggregate({ min: m.min("v"), max: m.max("v") }));
    await after(valued(...ascending));
    const [last, ends] = [ascending.length - 1, (min, max) => [{ min: ascending[min], max: ascending[max] }]];
    expect([await after(), await after([gone(0), gone(last)])]).toEqual([ends(0, last), ends(1, last - 1)]);
  });

  test("takes values out of a percentile", async () => {
    const after = viewOf(tableOf().aggregate({ most: m.approxPercentile("v", 1), least: m.approxPercentile("v", 0) }));
    await after(valued(-5, 1e9, 100, 200));
    const [{ most, least }] = await after([gone(0), gone(1)]);
    expect([most / 200, least / 100]).toEqual([expect.closeTo(1, 1.5), expect.closeTo(1, 1.5)]);
  });

  test.each([
    [m.first("v"), "Use minBy"],
    [m.last("v"), "Use maxBy"],
    [m.collectList("v"), "Use collectSet"],
    [m.approxCountDistinct("v"), "Use countDistinct"],
    [m.aggregator({ initial: () => 0, add: (n) => n, merge: (n) => n }), "Give it retract"],
  ])("refuses what cannot be taken back, with the remedy (%#)", (aggregator, remedy) => {
    expect(() => viewQuery(tableOf().aggregate({ v: aggregator }))).toThrow(remedy);
  });

  test("fails its batch if retract throws, even with a rejected sink", async () => {
    const retract = () => JSON.parse("!");
    const own = m.aggregator({ initial: () => 0, add: (n) => n + 1, merge: (a, b) => a + b, retract });
    const after = viewOf(tableOf().aggregate({ own }), { rejected: sink("rejected") });
    await after(valued(1, 2));
    await expect(after([gone(0)])).rejects.toThrow('The operator "aggregate" failed on the key {}');
  });

  test("computes a new column from the present rows", async () => {
    const after = viewOf(tableOf().aggregate({ n: m.count() }));
    await after(valued(1, 2, 4));
    expect(await after([gone(1)], tableOf().aggregate({ n: m.count(), sum: m.sum("v") }))).toEqual([{ n: 2, sum: 5 }]);
  });

  test("windows by the watermarked column, and no row is late", async () => {
    const days = read()
      .withWatermark("ts", "0 seconds")
      .toTable({ key: ["id"] })
      .window(m.calendar("day", { timeZone: "UTC" }));
    const after = viewOf(
      days.aggregate({ n: m.count() }).map(({ window, n }) => ({ day: window.start.getUTCDate(), n })),
    );
    after.run.advance("9 days");
    await after([{ id: 1, ts: "1970-01-05" }]);
    expect(await after([{ id: 1, ts: "1970-01-02" }])).toEqual([{ day: 2, n: 1 }]);
  });
});

test("a union that gains or loses a side is brought in line", async () => {
  const [a, b] = [tableOf("a"), tableOf("b")];
  const query = (table) =>
    m.defineQuery({
      name: "q",
      outputs: { a: a.to(sink("a")), b: b.to(sink("b")), out: table.aggregate({ sum: m.sum("id") }).to(sink()) },
    });
  const run = testQuery(query(a));
  run.add("a", [{ id: 1 }]);
  run.add("b", [{ id: 1 }, { id: 10 }]);
  const sums = [];
  for (const table of [a, a.union(b), b]) {
    await run.restart(query(table));
    await run.drain();
    sums.push(...run.table("out").map(({ sum }) => sum));
  }
  expect([sums, run.sink("a").length]).toEqual([[1, 12, 11], 1]);
});

test("changes() pairs a row's two sides, and gives nothing for a row that ends as it began", async () => {
  const run = testQuery(m.defineQuery({ name: "q", outputs: { out: tableOf().changes().to(sink()) } }));
  const changes = async (...rows) => {
    run.add("in", rows);
    return run.drain();
  };
  const [one, two] = [1, 2].map((v) => ({ id: "a", v }));
  expect(await changes(one, { id: "b" }, gone("b"))).toEqual([{ before: null, after: one }]);
  expect(await changes(two, gone("a"), one)).toEqual([]);
  expect(await changes(two)).toEqual([{ before: one, after: two }]);
  expect(await changes(gone("a"))).toEqual([{ before: two, after: null }]);
});

test.each([
  [
    () => m.defineQuery({ name: "q", stream: tableOf(), outputMode: "update", sink: sink() }),
    "is a table, and must be a stream",
  ],
  [() => m.defineQuery({ name: "q", outputs: { out: tableOf() } }), "x.to(sink)"],
  [() => tableOf().join(read(), { on: [["a", "b"]] }), "a table: a stream's toTable"],
  [() => tableOf().window(m.session("1 hour"), { on: "ts" }), "no session windows"],
  [() => tableOf().window(m.tumbling("1 hour")), 'on: "ts"'],
  [() => tableOf().topN(3, { by: ["v"] }), '[["total", "desc"]]'],
  [() => read().toTable({ version: "v" }), "The key of toTable"],
  [() => tableOf().map(async (row) => row), "call them before toTable"],
  [() => m.defineQuery({ name: "q", stream: tableOf(), sink: sink() }), "is a table, and must be a stream"],
  [() => read().joinStatic(tableOf(), { on: [["id", "id"]] }), "Use join for two streams or two tables"],
  [() => tableOf().join(read(), { on: [["id", "id"]] }), "is a stream, and must be a table"],
])("a mistake is refused with its remedy (%#)", (make, remedy) => {
  expect(make).toThrow(remedy);
});

test.each([
  ["text", "x".repeat(5000), "larger than 4 KB"],
  ["bigint", 10n ** 400n, "beyond ±1.8e308"],
])("topN rejects a row whose %s is too large to order by, and keeps the others", async (_, large, reason) => {
  const table = tableOf().map(({ id }) => ({ v: id === 1 ? large : id }));
  const after = viewOf(table.topN(1, { by: [["v", "desc"]] }), { rejected: sink("rejected") });
  expect(await after([{ id: 1 }, { id: 2 }])).toEqual([{ v: 2 }]);
  expect(after.run.sink("rejected")).toMatchObject([{ reason: expect.stringContaining(reason) }]);
});

test("topN keeps an outranked row while the rows before it may be retracted", async () => {
  const after = viewOf(tableOf().topN(1, { by: [["v", "desc"]] }));
  // Rows reach topN in the order of their keys' hashes, so each key has a turn at being the last one left.
  for (const last of [1, 2, 3]) {
    const others = [1, 2, 3].filter((id) => id !== last);
    await after([{ id: last, v: 0 }, ...others.map((id) => ({ id, v: id }))]);
    expect(await after(others.map(gone))).toEqual([{ id: last, v: 0 }]);
    await after([gone(last)]);
  }
});

test.for([
  { what: "a lone surrogate", values: ["\uffff", "\ud800"] },
  { what: "a decimal beside a number", values: [2, m.Decimal.from("2")] },
])("topN of appended rows is the same in one batch as in two, with $what", async ({ values }) => {
  const top = () =>
    viewOf(
      read()
        .toTable()
        .topN(1, {
          by: [
            ["v", "asc"],
            ["id", "asc"],
          ],
        }),
    );
  for (const ordered of [values, values.toReversed()]) {
    const rows = ordered.map((v, id) => ({ id, v }));
    const apart = top();
    await apart([rows[0]]);
    const expected = await apart([rows[1]]);
    expect(expected).toHaveLength(1);
    expect(await top()(rows)).toEqual(expected);
  }
});

test("rows that differ do not cancel, although their checksums are equal", async () => {
  const [a, b] = [{ v: "uejgtcuo" }, { v: "iiwucoup" }];
  expect(crc32(encodeValue(a))).toBe(crc32(encodeValue(b)));
  const after = viewOf(tableOf().map(({ v }) => ({ v })));
  await after([{ id: 1, ...a }]);
  expect(await after([{ id: 1, ...b }])).toEqual([b]);
  expect(await after([gone(1), { id: 2, ...a }])).toEqual([a]);
});

test("a table's row must be an object", async () => {
  await expect(viewOf(tableOf().map((row) => row.id))([{ id: 1 }])).rejects.toThrow("A row of a table");
});
