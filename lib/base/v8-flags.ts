// The V8 flags that Millpond sets. They hold for every thread, so set them only where Millpond has the process to
// itself: in Lambda and in the command.

import { setFlagsFromString } from "node:v8";
import { memoryBudget } from "./memory-budget.ts";

/** By Node.js version, since V8 renames its flags. Any other version is left as it is. */
const LATER_OPTIMIZATION: Readonly<Record<number, string>> = {
  // The bytes of bytecode that a function runs between two checks of whether it is hot. The default is 135,168.
  20: "--interrupt-budget=400000",
  // The calls before a function is first optimized. The default is 400.
  24: "--invocation-count-for-maglev=4000",
};

/**
 * Makes V8 run a function for longer before it optimizes it. By default, a first batch of 1,000 rows sends about a
 * hundred functions to the optimizing compiler. Its threads take CPU time from the batch, which ends before the new code
 * is of use. Gain on a cold tick: 12% on Node.js 20, and a fifth of the CPU time on Node.js 24. Any change of
 * a flag makes V8 refuse Node's own code cache, so a worker thread then starts about 30 ms later.
 */
export function delayOptimization(): void {
  const flag = LATER_OPTIMIZATION[Number.parseInt(process.versions.node, 10)];
  if (flag) setFlagsFromString(flag);
}

/** Growth by this much is a factor of 6. */
const RAISED_PERCENT = 500;
/** With 0, V8 chooses the factor. */
const USUAL_PERCENT = 0;
/** A process with less memory keeps V8's own factor, since it has no room for more garbage. */
const MIN_AVAILABLE_BYTES = 1536 * 1024 * 1024;

let currentPercent = USUAL_PERCENT;

/**
 * V8 starts a full garbage collection once the heap, with the buffers allocated since the last one, has grown to about
 * three times what was then live. Millpond keeps its data in buffers and has a small heap, so a large batch causes
 * several collections a second, and each discards optimized code. A higher growing factor halves their number. Gain: 10%
 * on most of Nexmark's queries, for about a tenth more memory.
 *
 * Call this after each batch, since the next is likely to be of the same size. It raises the factor after a large batch.
 * It restores the factor after a small one, since small batches give the spare memory to the cache of state (`spareCache`).
 */
export function adjustHeapGrowth(inputBytes: number, memoryBytes: number | undefined): void {
  const { available, smallInput } = memoryBudget(memoryBytes);
  const percent = inputBytes > smallInput && available >= MIN_AVAILABLE_BYTES ? RAISED_PERCENT : USUAL_PERCENT;
  if (percent === currentPercent) return;
  currentPercent = percent;
  setFlagsFromString(`--heap-growing-percent=${percent}`);
}
