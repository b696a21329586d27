import { expect, test } from "vitest";
import { spawnNode } from "../support/cli.ts";

const MB = 2 ** 20;
const MODULE = new URL("../../lib/base/heap-growth.ts", import.meta.url);

/** How far V8 lets a heap grow after batches of these sizes, by its own trace. Left alone, it allows 4 times at most. */
async function growingFactor(memoryBytes, inputs) {
  const program = `
    import { adjustHeapGrowth } from ${JSON.stringify(MODULE)};
    for (const bytes of ${JSON.stringify(inputs)}) await adjustHeapGrowth(bytes, ${memoryBytes});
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
