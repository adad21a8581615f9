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
  maxPerTenant?: number;
  /**
   * How many may wait for a slot.
   * @default 0
   */
  maxQueue?: number;
  /** @default 10_000 */
  queueTimeoutMs?: number;
  /**
   * Names the limiter in metrics.
   * @default 'default'
   */
  name?: string;
}

/** Gives a slot back. Further calls do nothing. */
export type Release = () => void;

interface Waiter {
  admit(release: Release): void;
  refuse(reason: unknown): void;
}

/** One tenant's work. It exists only while there is some. */
interface Lane {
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
  readonly #lanes = new Map<string, Lane>();
  /** The lanes with waiters, the one served longest ago first. */
  readonly #waiting = new Set<Lane>();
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
    const lane = this.#laneOf(tenant);
    return this.#hasRoom(lane) ? this.#occupy(lane) : undefined;
  }

  /** Takes a slot, waiting if the queue has room. Rejects with a `LimitError`, or with the signal's reason. */
  async acquire(tenant = '', signal?: AbortSignal): Promise<Release> {
    signal?.throwIfAborted();
    const lane = this.#laneOf(tenant);
    if (this.#hasRoom(lane)) return this.#occupy(lane);
    if (this.#queued >= this.#settings.maxQueue && !this.#makeRoomFor(lane)) throw this.#refusal(lane);
    return this.#wait(lane, signal);
  }

  #laneOf(tenant: string): Lane {
    return this.#lanes.get(tenant) ?? { tenant, waiters: new Set(), active: 0 };
  }

  #hasRoom(lane: Lane): boolean {
    return this.#active < this.#settings.max && lane.active < this.#settings.maxPerTenant;
  }

  #occupy(lane: Lane): Release {
    let held = true;
    this.#count(lane, 1);
    return () => {
      if (!held) return;
      held = false;
      this.#count(lane, -1);
      this.#admitNext();
    };
  }

  #wait(lane: Lane, signal: AbortSignal | undefined): Promise<Release> {
    const { queueTimeoutMs } = this.#settings;
    return new Promise((resolve, reject) => {
      const leaving =
        <T>(settle: (value: T) => void) =>
        (value: T) => {
          clearTimeout(timer);
          stopListening?.();
          lane.waiters.delete(waiter);
          this.#queued--;
          this.#count(lane, 0);
          settle(value);
        };
      const waiter: Waiter = { admit: leaving(resolve), refuse: leaving(reject) };
      const stopListening = signal && onAbort(signal, waiter.refuse);
      const timer = startTimer(queueTimeoutMs, () =>
        waiter.refuse(new LimitError('queue_timeout', `No slot came free within ${queueTimeoutMs} ms.`, RETRY_MS)),
      );
      lane.waiters.add(waiter);
      this.#queued++;
      this.#count(lane, 0);
    });
  }

  /** The tenant with the fewest slots goes first, so slow requests buy no larger share. */
  #admitNext(): void {
    let next: Lane | undefined;
    for (const lane of this.#waiting) {
      if (this.#hasRoom(lane) && lane.active < (next?.active ?? Infinity)) next = lane;
      if (next?.active === 0) break;
    }
    if (next === undefined) return;
    this.#waiting.delete(next);
    const [first] = next.waiters;
    first?.admit(this.#occupy(next));
  }

  /** A full queue sheds the newest waiter of the longest lane, so that one tenant cannot keep the others out of it. */
  #makeRoomFor(lane: Lane): boolean {
    let longest = lane;
    for (const other of this.#waiting) if (other.waiters.size > longest.waiters.size) longest = other;
    if (longest.waiters.size <= lane.waiters.size + (longest.active > lane.active ? 0 : 1) || longest === lane)
      return false;
    [...longest.waiters].at(-1)?.refuse(this.#refusal(longest));
    return true;
  }

  #refusal(lane: Lane): LimitError {
    const { maxPerTenant } = this.#settings;
    if (lane.active < maxPerTenant) return new LimitError('overloaded', 'The service is at its capacity.', RETRY_MS);
    return new LimitError(
      'too_many_concurrent',
      `A caller may have ${maxPerTenant} requests under way at once.`,
      RETRY_MS,
    );
  }

  /** Applies a change in a lane's slots, and brings the two indexes up to date. */
  #count(lane: Lane, change: number): void {
    lane.active += change;
    this.#active += change;
    if (lane.waiters.size > 0) this.#waiting.add(lane);
    else this.#waiting.delete(lane);
    if (lane.active > 0 || lane.waiters.size > 0) this.#lanes.set(lane.tenant, lane);
    else this.#lanes.delete(lane.tenant);
    if (events.hasSubscribers) {
      events.publish({ type: 'concurrency', name: this.#settings.name, active: this.#active, queued: this.#queued });
    }
  }
}
