/** The recent calls, and how many of them were bad. */
export interface CallWindow {
  readonly calls: number;
  readonly bad: number;
  add(bad: boolean, now: number): void;
}

/** The last `size` calls. */
export class CountWindow implements CallWindow {
  calls = 0;
  bad = 0;
  readonly #ring: Uint8Array;
  #next = 0;

  constructor(size: number) {
    this.#ring = new Uint8Array(size);
  }

  add(bad: boolean): void {
    this.bad += Number(bad) - (this.#ring[this.#next] as number);
    this.#ring[this.#next] = Number(bad);
    this.#next = (this.#next + 1) % this.#ring.length;
    this.calls = Math.min(this.calls + 1, this.#ring.length);
  }
}

const BUCKETS = 20;

/** The calls of the last `windowMs`. They leave a twentieth of the window at a time, so memory is fixed. */
export class TimeWindow implements CallWindow {
  calls = 0;
  bad = 0;
  readonly #bucketMs: number;
  readonly #buckets: { index: number; calls: number; bad: number }[] = [];

  constructor(windowMs: number) {
    this.#bucketMs = windowMs / BUCKETS;
  }

  add(bad: boolean, now: number): void {
    const index = Math.floor(now / this.#bucketMs);
    const buckets = this.#buckets;
    for (let oldest = buckets[0]; oldest !== undefined && oldest.index <= index - BUCKETS; oldest = buckets[0]) {
      this.calls -= oldest.calls;
      this.bad -= oldest.bad;
      buckets.shift();
    }
    let bucket = buckets.at(-1);
    if (bucket === undefined || bucket.index < index) {
      bucket = { index, calls: 0, bad: 0 };
      buckets.push(bucket);
    }
    bucket.calls++;
    bucket.bad += Number(bad);
    this.calls++;
    this.bad += Number(bad);
  }
}
