// V8 starts a full garbage collection once the heap, with the buffers allocated since the last one, has grown to about
// three times what was then live. Millpond keeps its data in buffers and has a small heap, so a large batch causes
// several collections a second, and each discards optimized code. A higher growing factor halves their number.
// Gain: 10% on most of Nexmark's queries, for about a tenth more memory.

import { memoryBudget } from "./memory-budget.ts";

/** Growth by this much is a factor of 6. */
const RAISED_PERCENT = 500;
/** With 0, V8 chooses the factor. */
const USUAL_PERCENT = 0;
/** A process with less memory keeps V8's own factor, since it has no room for more garbage. */
const MIN_AVAILABLE_BYTES = 1536 * 1024 * 1024;

let currentPercent = USUAL_PERCENT;

/**
 * Call after each batch, since the next is likely to be of the same size. It raises the factor after a large batch. It
 * restores the factor after a small one, since small batches give the spare memory to the cache of state (`spareCache`).
 * The factor holds for all threads, so call this only where Millpond has the process to itself.
 */
export async function adjustHeapGrowth(inputBytes: number, memoryBytes: number | undefined): Promise<void> {
  const { available, smallInput } = memoryBudget(memoryBytes);
  const percent = inputBytes > smallInput && available >= MIN_AVAILABLE_BYTES ? RAISED_PERCENT : USUAL_PERCENT;
  if (percent === currentPercent) return;
  currentPercent = percent;
  (await import("node:v8")).setFlagsFromString(`--heap-growing-percent=${percent}`);
}
