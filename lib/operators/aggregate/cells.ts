/**
 * Many groups' accumulators, end to end. While all are numbers or null, as those of counts and sums are, they lie outside
 * the heap, with NaN for null. The first of any other kind moves them to an array.
 */
export class Cells {
  #length = 0;
  #numbers: Float64Array | undefined = new Float64Array(64);
  #values: unknown[] = [];

  /** Undefined once a cell has held anything else. */
  get numbers(): Float64Array | undefined {
    return this.#numbers;
  }

  get(at: number): unknown {
    return this.#numbers ? cellOf(this.#numbers[at] as number) : this.#values[at];
  }

  /** `at` is a cell that has been set, or the next one. */
  set(at: number, value: unknown): void {
    if (at === this.#length) this.#extend();
    if (!this.#numbers) this.#values[at] = value;
    else if (typeof value === "number" && !Number.isNaN(value)) this.#numbers[at] = value;
    else if (value === null) this.#numbers[at] = NaN;
    else {
      this.#values = Array.from(this.#numbers.subarray(0, this.#length), cellOf);
      this.#values[at] = value;
      this.#numbers = undefined;
    }
  }

  slice(start: number, end: number): unknown[] {
    const values = new Array(end - start);
    for (let at = start; at < end; at++) values[at - start] = this.get(at);
    return values;
  }

  #extend(): void {
    const numbers = this.#numbers;
    if (this.#length++ !== numbers?.length) return;
    this.#numbers = new Float64Array(4 * numbers.length);
    this.#numbers.set(numbers);
  }
}

/** The accumulator that one of `Cells.numbers` stands for. */
export function cellOf(number: number): number | null {
  return Number.isNaN(number) ? null : number;
}
