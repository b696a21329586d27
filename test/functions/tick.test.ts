import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { count, defineQuery, fileSink, fileSource, foreachBatch, from, resource } from "millpond";
import { createHandler } from "millpond/lambda";
import { afterEach, beforeEach, expect, it, vi } from "vitest";
import { REPOSITORY } from "../support/cli.ts";
import { jsonLines, tempFolder, writeFiles } from "../support/index.ts";
import { lambdaContext } from "../support/lambda.ts";

const query = defineQuery({
  name: "words",
  stream: from("words", fileSource(resource("in"), { format: "jsonl", maxFilesPerBatch: 1 }))
    .groupBy("word")
    .aggregate({ n: count() }),
  outputMode: "update",
  sink: fileSink(resource("out"), { format: "jsonl" }),
});

/** Handler options for folders in which two input files are waiting. */
function places() {
  const folder = tempFolder({ "in/1.jsonl": jsonLines([{ word: "a" }]), "in/2.jsonl": jsonLines([{ word: "a" }]) });
  return { checkpoint: join(folder, "checkpoint"), resources: { in: join(folder, "in"), out: join(folder, "out") } };
}

/** Invokes a handler with a minute to run, on a clock that moves only by `batchMs` after each batch. */
function invokeWithSlowBatches(event, batchMs) {
  vi.useFakeTimers({ toFake: ["Date"] });
  const onProgress = () => void vi.setSystemTime(Date.now() + batchMs);
  return createHandler(query, { ...places(), onProgress })(event, lambdaContext(60_000));
}

beforeEach(() => {
  vi.stubEnv("POWERTOOLS_LOG_LEVEL", "SILENT");
  vi.stubEnv("POWERTOOLS_METRICS_DISABLED", "true");
});

afterEach(() => {
  vi.unstubAllEnvs();
  vi.useRealTimers();
});

const BATCHES_BY_EVENT = {
  "tick.json": 1,
  "tick-scheduled.json": 1,
  "tick-accept-loss.json": 1,
  "tick-until-idle.json": 2,
  "tick-every.json": 2,
  "tick-final.json": 2,
};

it.each(readdirSync(join(REPOSITORY, "events")).filter((name) => name.startsWith("tick")))("runs %s", async (name) => {
  const event = JSON.parse(readFileSync(join(REPOSITORY, "events", name), "utf8"));
  expect((await invokeWithSlowBatches(event, 30_000)).batches).toHaveLength(BATCHES_BY_EVENT[name]);
});

it("runs no batch for check.json, and leaves no checkpoint", async () => {
  const options = places();
  const event = JSON.parse(readFileSync(join(REPOSITORY, "events/check.json"), "utf8"));
  const result = await createHandler(query, options)(event, lambdaContext());
  expect(result).toMatchObject({ status: "idle", batches: [], check: { query: "words", ok: true } });
  expect(readdirSync(join(options.checkpoint, ".."))).toEqual(["in"]);
});

it("starts no batch close to the context's deadline", async () => {
  expect((await invokeWithSlowBatches({ untilIdle: true }, 59_500)).batches).toMatchObject([{ more: true }]);
});

it("says whether a final tick got to the end of the input", async () => {
  expect(await invokeWithSlowBatches({ final: true }, 59_500)).not.toHaveProperty("final");
  expect(await invokeWithSlowBatches({ final: true }, 0)).toMatchObject({ final: true, batches: { length: 3 } });
  await expect(invokeWithSlowBatches({ final: true, every: "1 second" }, 0)).rejects.toThrow("final or every");
});

it("reads its locations from the environment, and lets options override them", async () => {
  const { checkpoint, resources } = places();
  const handler = createHandler(query, { resources: { in: resources.in }, untilIdle: true });
  vi.stubEnv("MILLPOND_CHECKPOINT", checkpoint);
  vi.stubEnv("MILLPOND_BINDINGS", JSON.stringify({ in: tempFolder(), out: resources.out }));
  expect((await handler(null, lambdaContext())).batches).toHaveLength(2);
  expect(readdirSync(resources.out)).toHaveLength(2);
});

it("lets a payload's trigger override the handler's", async () => {
  const handler = createHandler(query, { ...places(), every: "1 second" });
  expect((await handler({ untilIdle: false }, lambdaContext())).batches).toHaveLength(1);
});

it("stays warm between invocations", async () => {
  const readsOfSecondTick = async (warm) => {
    const options = places();
    const first = createHandler(query, options);
    await first({}, lambdaContext());
    const { batches } = await (warm ? first : createHandler(query, options))({}, lambdaContext());
    return batches[0].requests["s3.get"] ?? 0;
  };
  expect(await readsOfSecondTick(true)).toBeLessThan(await readsOfSecondTick(false));
});

it.each([
  [999, 1],
  [2999, 1],
  [3000, 3],
])("with input that keeps coming and batches of %i ms, runs %i until idle", async (batchMs, expected) => {
  vi.useFakeTimers({ toFake: ["Date"] });
  const folder = tempFolder({ "in/0.jsonl": jsonLines([{ n: 0 }]) });
  const stream = from("rows", fileSource(join(folder, "in"), { format: "jsonl" }));
  const sink = foreachBatch((_rows, { batchId }) => {
    vi.setSystemTime(Date.now() + batchMs);
    if (batchId < 2) writeFiles(folder, { [`in/${batchId + 1}.jsonl`]: jsonLines([{ n: 1 }]) });
  });
  const trickling = defineQuery({ name: "trickle", stream, outputMode: "append", sink });
  const handler = createHandler(trickling, { checkpoint: join(folder, "checkpoint"), untilIdle: true });
  expect((await handler({}, lambdaContext())).batches).toHaveLength(expected);
});

it("reports to onProgress and to middleware", async () => {
  const seen = [];
  const handler = createHandler(query, { ...places(), onProgress: (progress) => void seen.push(progress) });
  const result = await handler.use({ after: ({ response }) => void seen.push(response) })({}, lambdaContext());
  expect(result.status).toBe("committed");
  expect(seen).toEqual([result.batches[0], result]);
});

it.each([
  [{ untilidle: true }, /unknown field "untilidle".*untilIdle/],
  [{ untilIdle: "yes" }, /untilIdle must be a boolean/],
  [{ every: "often" }, /not a length of time/],
  [{ every: "1 second", untilIdle: true }, /not both/],
  [[], /must be a JSON object/],
])("refuses the payload %j", async (event, message) => {
  await expect(createHandler(query, places())(event, lambdaContext())).rejects.toThrow(message);
});

it("names a setting that is missing or wrong", async () => {
  const invoke = (options) => createHandler(query, options)({}, lambdaContext());
  expect(() => createHandler(query, { untilidle: true })).toThrow(/no option "untilidle"/);
  vi.stubEnv("MILLPOND_CHECKPOINT", "");
  await expect(invoke({})).rejects.toThrow(/Set MILLPOND_CHECKPOINT/);
  vi.stubEnv("MILLPOND_BINDINGS", "in=folder");
  await expect(invoke(places())).rejects.toThrow(/MILLPOND_BINDINGS must be a JSON object/);
});
