import { onAbort, startTimer } from '../../core/async.js';
import { LimitError } from '../../core/errors.js';
import { events } from '../../core/events.js';
import { checkOptions, is, type Rules, required } from '../../core/options.js';

export interface ConcurrencyLimiterOptions {
  /** How many may run at once. */
  max: number;
  /**
   * How many of those may be one tenant's.
   * @default max
   */
  maxPerTenant?: number | undefined;
  /**
   * How many may wait for a slot.
   * @default 0
   */
  maxQueue?: number | undefined;
  /** @default 10_000 */
  queueTimeoutMs?: number | undefined;
  /**
   * Names the limiter in metrics.
   * @default 'default'
   */
  name?: string | undefined;
}

/** Gives a slot back. Further calls do nothing. */
export type Release = () => void;

interface Waiter {
  admit(release: Release): void;
  refuse(reason: unknown): void;
}

/** One tenant's work. It exists only while there is some. */
interface TenantQueue {
  readonly tenant: string;
  readonly waiters: Set<Waiter>;
  active: number;
}

export const CONCURRENCY_RULES: Rules<ConcurrencyLimiterOptions> = {
  max: required(is.count),
  maxPerTenant: is.count,
  maxQueue: is.integer(0),
  queueTimeoutMs: is.timeout,
  name: is.text,
};

/** Nobody knows when a slot will be free, so callers are told the least that the header can say. */
const RETRY_MS = 1000;

/** Slots with a queue that is first-come within a tenant, and fair between tenants. */
export class ConcurrencyLimiter {
  readonly #settings: Required<ConcurrencyLimiterOptions>;
  readonly #queues = new Map<string, TenantQueue>();
  /** The queues with waiters, the one served longest ago first. */
  readonly #waiting = new Set<TenantQueue>();
  #active = 0;
  #queued = 0;

  constructor(options: ConcurrencyLimiterOptions) {
    checkOptions('ConcurrencyLimiter', options, CONCURRENCY_RULES);
    const { max, maxPerTenant = Infinity, maxQueue = 0, queueTimeoutMs = 10_000, name = 'default' } = options;
    this.#settings = { max, maxPerTenant, maxQueue, queueTimeoutMs, name };
  }

  get active(): number {
    return this.#active;
  }

  get queued(): number {
    return this.#queued;
  }

  /** Takes a slot if one is free now. */
  tryAcquire(tenant = ''): Release | undefined {
    const queue = this.#queueOf(tenant);
    return this.#hasRoom(queue) ? this.#occupy(queue) : undefined;
  }

  /** Takes a slot, waiting if the queue has room. Rejects with a `LimitError`, or with the signal's reason. */
  async acquire(tenant = '', signal?: AbortSignal): Promise<Release> {
    signal?.throwIfAborted();
    const queue = this.#queueOf(tenant);
    if (this.#hasRoom(queue)) return this.#occupy(queue);
    if (this.#queued >= this.#settings.maxQueue && !this.#makeRoomFor(queue)) throw this.#refusal(queue);
    return this.#wait(queue, signal);
  }

  #queueOf(tenant: string): TenantQueue {
    return this.#queues.get(tenant) ?? { tenant, waiters: new Set(), active: 0 };
  }

  #hasRoom(queue: TenantQueue): boolean {
    return this.#active < this.#settings.max && queue.active < this.#settings.maxPerTenant;
  }

  #occupy(queue: TenantQueue): Release {
    let held = true;
    this.#count(queue, 1);
    return () => {
      if (!held) return;
      held = false;
      this.#count(queue, -1);
      this.#admitNext();
    };
  }

  #wait(queue: TenantQueue, signal: AbortSignal | undefined): Promise<Release> {
    const { queueTimeoutMs } = this.#settings;
    return new Promise((resolve, reject) => {
      const leaving =
        <T>(settle: (value: T) => void) =>
        (value: T) => {
          clearTimeout(timer);
          stopListening?.();
          queue.waiters.delete(waiter);
          this.#queued--;
          this.#count(queue, 0);
          settle(value);
        };
      const waiter: Waiter = { admit: leaving(resolve), refuse: leaving(reject) };
      const stopListening = signal && onAbort(signal, waiter.refuse);
      const timer = startTimer(queueTimeoutMs, () =>
        waiter.refuse(new LimitError('queue_timeout', `No slot came free within ${queueTimeoutMs} ms.`, RETRY_MS)),
      );
      queue.waiters.add(waiter);
      this.#queued++;
      this.#count(queue, 0);
    });
  }

  /** The tenant with the fewest slots goes first, so slow requests buy no larger share. */
  #admitNext(): void {
    let next: TenantQueue | undefined;
    for (const queue of this.#waiting) {
      if (this.#hasRoom(queue) && queue.active < (next?.active ?? Infinity)) next = queue;
      if (next?.active === 0) break;
    }
    if (next === undefined) return;
    this.#waiting.delete(next);
    const [first] = next.waiters;
    first?.admit(this.#occupy(next));
  }

  /** When no more may wait, the tenant with the most waiters loses its newest, so that it cannot keep the others out. */
  #makeRoomFor(queue: TenantQueue): boolean {
    let longest = queue;
    for (const other of this.#waiting) if (other.waiters.size > longest.waiters.size) longest = other;
    if (longest.waiters.size <= queue.waiters.size + (longest.active > queue.active ? 0 : 1) || longest === queue)
      return false;
    [...longest.waiters].at(-1)?.refuse(this.#refusal(longest));
    return true;
  }

  #refusal(queue: TenantQueue): LimitError {
    const { maxPerTenant } = this.#settings;
    if (queue.active < maxPerTenant) return new LimitError('overloaded', 'The service is at its capacity.', RETRY_MS);
    return new LimitError(
      'too_many_concurrent',
      `A caller may have ${maxPerTenant} requests under way at once.`,
      RETRY_MS,
    );
  }

  /** Applies a change in a queue's slots, and brings the two indexes up to date. */
  #count(queue: TenantQueue, change: number): void {
    queue.active += change;
    this.#active += change;
    if (queue.waiters.size > 0) this.#waiting.add(queue);
    else this.#waiting.delete(queue);
    if (queue.active > 0 || queue.waiters.size > 0) this.#queues.set(queue.tenant, queue);
    else this.#queues.delete(queue.tenant);
    if (events.hasSubscribers) {
      events.publish({ type: 'concurrency', name: this.#settings.name, active: this.#active, queued: this.#queued });
    }
  }
}
