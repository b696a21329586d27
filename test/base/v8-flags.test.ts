import { syncBuiltinESMExports } from "node:module";
import v8 from "node:v8";
import { defineQuery, fileSink, fileSource, from, resource } from "millpond";
import { createHandler } from "millpond/lambda";
import { expect, onTestFinished, test, vi } from "vitest";
import { adjustHeapGrowth, delayOptimization } from "../../lib/base/v8-flags.ts";
import { runCli, spawnNode } from "../support/cli.ts";
import { tempFolder } from "../support/index.ts";
import { lambdaContext } from "../support/lambda.ts";

const MB = 2 ** 20;
const MODULE = new URL("../../lib/base/v8-flags.ts", import.meta.url);

/** How many calls of a small function it takes until V8 has optimized it. */
async function callsUntilOptimized(setUp) {
  const program = `
    import { delayOptimization } from ${JSON.stringify(MODULE)};
    ${setUp};
    const OPTIMIZED = 16;
    const small = (x) => x + 1;
    function countCalls() {
      let calls = 0;
      while (!(%GetOptimizationStatus(small) & OPTIMIZED)) small(calls++);
      return calls;
    }
    %NeverOptimizeFunction(countCalls);
    console.log(countCalls());`;
  const flags = ["--import=tsx", "--allow-natives-syntax", "--no-concurrent-recompilation", "--input-type=module"];
  const { stdout, stderr } = await spawnNode([...flags, "--eval", program]).done;
  expect(stderr).toBe("");
  return Number(stdout);
}

test.runIf(/^(20|24)\./.test(process.versions.node))("V8 can be made to optimize a function later", async () => {
  const [usual, delayed] = await Promise.all(["", "delayOptimization()"].map(callsUntilOptimized));
  expect(delayed / usual).toBeGreaterThan(2.5);
});

/** How far V8 lets a heap grow after batches of these sizes, by its own trace. Left alone, it allows 4 times at most. */
async function growingFactor(memoryBytes, inputs) {
  const program = `
    import { adjustHeapGrowth } from ${JSON.stringify(MODULE)};
    for (const bytes of ${JSON.stringify(inputs)}) adjustHeapGrowth(bytes, ${memoryBytes});
    globalThis.live = new Array(2 ** 22).fill(0.5);
    gc();`;
  const flags = ["--import=tsx", "--expose-gc", "--trace-gc-verbose", "--input-type=module"];
  const { stdout, stderr } = await spawnNode([...flags, "--eval", program]).done;
  expect(stderr).toBe("");
  const limits = [...stdout.matchAll(/\[HeapController\] Limit: old size: (\d+) KB, new limit: (\d+) KB/g)];
  const [, live, limit] = limits.findLast(([, live]) => live > 32 * 1024);
  return limit / live;
}

test.for([
  { when: "in a function of the default size", memoryBytes: 1769 * MB },
  { when: "outside Lambda", memoryBytes: undefined },
])("the heap may grow further after a large batch, $when", async ({ memoryBytes }) => {
  expect(await growingFactor(memoryBytes, [50 * MB])).toBeGreaterThan(5.5);
});

test.for([
  { when: "in a small function", memoryBytes: 1024 * MB, inputs: [50 * MB] },
  { when: "once the batches are small again", memoryBytes: 1769 * MB, inputs: [50 * MB, MB] },
])("the heap grows as V8 chooses $when", async ({ memoryBytes, inputs }) => {
  expect(await growingFactor(memoryBytes, inputs)).toBeLessThan(5);
});

/** Returns the flags that are given to V8 from now on. They do not reach it. */
function watchFlags() {
  adjustHeapGrowth(0, undefined);
  const flags = [];
  const spy = vi.spyOn(v8, "setFlagsFromString").mockImplementation((flag) => void flags.push(flag));
  syncBuiltinESMExports();
  onTestFinished(() => {
    adjustHeapGrowth(0, undefined);
    spy.mockRestore();
    syncBuiltinESMExports();
  });
  return flags;
}

const QUERY = `import { defineQuery, fileSink, fileSource, from, resource } from "millpond";
export default defineQuery({
  name: "copy",
  stream: from("in", fileSource(resource("in"), { format: "text" })),
  outputMode: "append",
  sink: fileSink(resource("out"), { format: "jsonl" }),
});`;

/** A project in which a batch of 2 MB is waiting. */
function project() {
  const folder = tempFolder({ "query.ts": QUERY, "in/1.txt": `${"a".repeat(1023)}\n`.repeat(2048) });
  return { folder, checkpoint: `${folder}/checkpoint`, resources: { in: `${folder}/in`, out: `${folder}/out` } };
}

test("millpond run raises the factor", async () => {
  const [flags, { folder, checkpoint, resources }] = [watchFlags(), project()];
  const binds = Object.entries(resources).map(([name, place]) => `--bind=${name}=${place}`);
  expect(await runCli(["run", `${folder}/query.ts`, "--checkpoint", checkpoint, ...binds])).toMatchObject({ code: 0 });
  expect(flags).toEqual(["--heap-growing-percent=500"]);
});

test("a handler sets its flags in Lambda, and leaves any other process alone", async () => {
  const flags = watchFlags();
  onTestFinished(() => void vi.unstubAllEnvs());
  vi.stubEnv("POWERTOOLS_LOG_LEVEL", "SILENT").stubEnv("POWERTOOLS_METRICS_DISABLED", "true");
  const query = defineQuery({
    name: "copy",
    stream: from("in", fileSource(resource("in"), { format: "text" })),
    outputMode: "append",
    sink: fileSink(resource("out"), { format: "jsonl" }),
  });
  const tick = async () => {
    const { checkpoint, resources } = project();
    expect((await createHandler(query, { checkpoint, resources })({}, lambdaContext())).batches).toHaveLength(1);
  };
  await tick();
  expect(flags).toEqual([]);
  vi.stubEnv("AWS_LAMBDA_FUNCTION_MEMORY_SIZE", "1769");
  await tick();
  const set = flags.splice(0);
  delayOptimization();
  expect(set).toEqual([...flags, "--heap-growing-percent=500"]);
});
