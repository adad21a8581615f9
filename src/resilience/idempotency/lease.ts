import { isThenable, noop, withTimeout } from '../../core/async.js';
import { steadyClock } from '../../core/clock.js';
import { StoreError } from '../../core/errors.js';
import type { ErrorListener } from '../../core/report.js';
import type { UnderWay } from '../../core/under-way.js';
import { STORE_PAUSE_MS } from '../store-guard.js';
import type { IdempotencyRecord, IdempotencyStore } from './store.js';

export interface LeaseSettings {
  readonly store: IdempotencyStore;
  readonly leaseMs: number;
  readonly maxRunMs: number;
  readonly ttlMs: number;
  readonly timeoutMs: number;
  /** Counts a lease from its taking until its last write. */
  readonly underWay: UnderWay;
}

/** One request's hold on an idempotency key, from before its handler runs until its answer is stored. */
export class Lease {
  readonly #settings: LeaseSettings;
  readonly #id: string;
  readonly #record: IdempotencyRecord;
  readonly #onError: ErrorListener;
  /** The latest write. They go one at a time, so that a slow renewal cannot land after the key has been freed. */
  #writing: Promise<unknown> | undefined;
  #release = noop;
  #isHeld = false;
  #timer: NodeJS.Timeout | undefined;
  #ending: Promise<void> | undefined;

  constructor(settings: LeaseSettings, id: string, record: IdempotencyRecord, onError: ErrorListener) {
    this.#settings = settings;
    this.#id = id;
    this.#record = record;
    this.#onError = onError;
  }

  /** Takes the key, or gives the record that stands in the way. It rejects if the store fails. */
  async take(): Promise<IdempotencyRecord | undefined> {
    const { leaseMs, maxRunMs } = this.#settings;
    this.#release = this.#settings.underWay.begin();
    try {
      const other = await this.#write(undefined, leaseMs);
      this.#isHeld = other === undefined;
      if (this.#isHeld) this.#renewUntil(steadyClock.now() + maxRunMs);
      else this.#release();
      return other;
    } catch (error) {
      // The store may have taken the key all the same.
      this.#abandon();
      throw error;
    }
  }

  /** Stores the answer. It resolves after the first try, and never rejects. */
  keep(answer: string): Promise<void> {
    this.#ending ??= this.#end(answer, this.#settings.ttlMs, steadyClock.now() + this.#settings.maxRunMs);
    return this.#ending;
  }

  /** Lets a repeat run the handler. It resolves after the first try, and never rejects. */
  free(): Promise<void> {
    this.#ending ??= this.#end(undefined, 0, steadyClock.now() + this.#settings.leaseMs);
    return this.#ending;
  }

  #abandon(): void {
    this.#write(undefined, 0).then(this.#release, this.#release);
  }

  #renewUntil(end: number): void {
    const { leaseMs, maxRunMs } = this.#settings;
    const renew = async () => {
      if (steadyClock.now() >= end) {
        this.#report(`A handler has not answered within ${maxRunMs} ms, so its idempotency key is free again.`);
        return this.#abandon();
      }
      const other = await this.#write(undefined, leaseMs).catch((cause) =>
        this.#report('The lease on an idempotency key could not be renewed.', cause),
      );
      if (other !== undefined) this.#release();
      else if (this.#ending === undefined) this.#renewUntil(end);
    };
    this.#timer = setTimeout(renew, leaseMs / 3).unref();
  }

  async #end(answer: string | undefined, lifeMs: number, retryUntil: number): Promise<void> {
    clearTimeout(this.#timer);
    try {
      const other = await this.#write(answer, lifeMs);
      if (other !== undefined && other.owner !== this.#record.owner && answer !== undefined)
        this.#report(
          'The lease on an idempotency key lapsed while its handler ran, and another request has taken the key.',
        );
    } catch (cause) {
      this.#report('The idempotency store failed after a handler had run.', cause);
      if (steadyClock.now() < retryUntil)
        return void setTimeout(() => this.#end(answer, lifeMs, retryUntil), STORE_PAUSE_MS).unref();
    }
    this.#release();
  }

  async #write(answer: string | undefined, lifeMs: number): Promise<IdempotencyRecord | undefined> {
    const { store, timeoutMs } = this.#settings;
    const { owner, fingerprint } = this.#record;
    const put = () => store.put(this.#id, { owner, fingerprint, answer }, Math.ceil(lifeMs), this.#isHeld);
    // Not for ever: a connection that has gone silent must not hold up the answer that another could store.
    const write =
      this.#writing === undefined ? put() : withTimeout(this.#writing, timeoutMs, 'The store').then(put, put);
    if (!isThenable(write)) return write;
    const done = () => {
      if (this.#writing === write) this.#writing = undefined;
    };
    this.#writing = write;
    write.then(done, done);
    return withTimeout(write, timeoutMs, 'The store');
  }

  #report(message: string, cause?: unknown): undefined {
    this.#onError(new StoreError('store_failed', message, cause));
  }
}
