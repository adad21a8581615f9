import { type Awaitable, isThenable, type MaybePromise, withTimeout } from '../core/async.js';
import { LimitError, StoreError } from '../core/errors.js';
import type { ErrorListener } from '../core/report.js';
import { CircuitBreaker } from '../resilience/breaker.js';
import { MemoryRateLimitStore, type Quota, type RateLimitStore, type Taken } from '../resilience/rate-store.js';

export type StoreErrorPolicy = 'local' | 'allow' | 'deny';

/** The count, a refusal, or `undefined` to let the request pass uncounted. */
export type Counted = Taken | LimitError | undefined;

export type Counter = (key: string, quota: Quota, cost: number, onError: ErrorListener) => MaybePromise<Counted>;

const PAUSE_MS = 1000;

/** Counts in a store that may fail or stall, and follows `policy` when it does. */
export function fallibleCounter(store: RateLimitStore, policy: StoreErrorPolicy, timeoutMs: number): Counter {
  const local = new MemoryRateLimitStore();
  // Without it, every request would wait out the timeout, and its command would pile up in the client.
  const breaker = new CircuitBreaker({
    name: 'gatepack:rate-limit-store',
    openDurationMs: PAUSE_MS,
    successThreshold: 1,
  });
  let lastCause: unknown;

  return (key, quota, cost, onError) => {
    const permit = breaker.tryAcquire();
    const succeeded = (taken: Taken) => {
      permit?.success();
      return taken;
    };
    const failed = (cause: unknown): Counted => {
      permit?.failure();
      lastCause = cause;
      onError(
        new StoreError('store_failed', `The rate limit store failed, so onStoreError "${policy}" applies.`, cause),
      );
      if (policy !== 'deny') return policy === 'local' ? local.take(key, quota, cost) : undefined;
      return new LimitError('rate_limit_unavailable', 'The rate limit cannot be checked at the moment.', PAUSE_MS);
    };
    if (permit === undefined) return failed(lastCause);
    let taken: Awaitable<Taken>;
    try {
      taken = store.take(key, quota, cost);
    } catch (cause) {
      return failed(cause);
    }
    return isThenable(taken) ? withTimeout(taken, timeoutMs, 'The count').then(succeeded, failed) : succeeded(taken);
  };
}
