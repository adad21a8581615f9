import { startTimer } from '../../core/async.js';
import { steadyClock } from '../../core/clock.js';
import { LimitError } from '../../core/errors.js';
import type { Lifetime } from '../../core/lifetime.js';
import { MAX_TIMER_MS } from '../../core/options.js';
import { type RateLimitQuota, TOKEN_SLACK } from './rate-store.js';

/** A token bucket at which callers wait in line. A token is taken on leaving the line, so giving up costs nothing. */
export class Pacer {
  readonly #maxQueue: number;
  readonly #queueTimeoutMs: number;
  readonly #waiters = new Set<() => void>();
  #quota: RateLimitQuota;
  #tokens: number;
  #at = steadyClock.now();
  #timer: NodeJS.Timeout | undefined;

  constructor(quota: RateLimitQuota, maxQueue: number, queueTimeoutMs: number) {
    this.#quota = quota;
    this.#tokens = quota.burst;
    this.#maxQueue = maxQueue;
    this.#queueTimeoutMs = queueTimeoutMs;
  }

  set quota(quota: RateLimitQuota) {
    this.#refill();
    this.#quota = quota;
    this.#serve();
  }

  /** Takes a token if there is one and nobody is waiting. */
  tryTake(): boolean {
    this.#refill();
    if (this.#waiters.size > 0 || this.#tokens < 1 - TOKEN_SLACK) return false;
    this.#tokens--;
    return true;
  }

  /** Joins the line. A caller whose turn would come too late is told so now. */
  async wait(lifetime: Lifetime): Promise<void> {
    lifetime.throwIfAborted();
    const expectedMs = this.#msUntil(this.#waiters.size + 1);
    if (this.#waiters.size >= this.#maxQueue || expectedMs > Math.min(this.#queueTimeoutMs, lifetime.remainingMs))
      throw this.#refusal();
    await new Promise<void>((resolve, reject) => {
      const leave = () => {
        clearTimeout(timer);
        stopListening();
        this.#waiters.delete(admit);
      };
      const admit = () => {
        leave();
        resolve();
      };
      const refuse = (reason: unknown) => {
        leave();
        this.#serve();
        reject(reason);
      };
      const timer = startTimer(this.#queueTimeoutMs, () => refuse(this.#refusal()));
      const stopListening = lifetime.onAbort(refuse);
      this.#waiters.add(admit);
      this.#serve();
    });
  }

  #serve(): void {
    clearTimeout(this.#timer);
    // A timer is always a little late. Those in line keep what accrued meanwhile, or a high rate could not be reached.
    this.#refill(Math.min(this.#waiters.size, Math.ceil((5 * this.#quota.limit) / this.#quota.windowMs) + 1));
    for (const admit of this.#waiters) {
      if (this.#tokens < 1 - TOKEN_SLACK) {
        this.#timer = setTimeout(() => this.#serve(), Math.min(Math.ceil(this.#msUntil(1)), MAX_TIMER_MS));
        return;
      }
      this.#tokens--;
      admit();
    }
  }

  #refill(room = 0): void {
    const { limit, windowMs, burst } = this.#quota;
    const now = steadyClock.now();
    this.#tokens = Math.min(Math.max(burst, room), this.#tokens + ((now - this.#at) * limit) / windowMs);
    this.#at = now;
  }

  #msUntil(tokens: number): number {
    return ((tokens - this.#tokens) * this.#quota.windowMs) / this.#quota.limit;
  }

  #refusal(): LimitError {
    const message = 'The rate limit on calls to a service that this request needs would make it wait too long.';
    return new LimitError('rate_limit_wait', message, Math.max(0, this.#msUntil(this.#waiters.size + 1)));
  }
}
