import type { MaybePromise } from '../../core/async.js';
import { LimitError, StoreError } from '../../core/errors.js';
import type { ErrorListener } from '../../core/report.js';
import {
  MemoryRateLimitStore,
  type RateLimitQuota,
  type RateLimitResult,
  type RateLimitStore,
} from '../../resilience/limits/rate-store.js';
import { STORE_PAUSE_MS, StoreGuard } from '../../resilience/store-guard.js';

export type StoreErrorPolicy = 'local' | 'allow' | 'deny';

/** The count, a refusal, or `undefined` to let the request pass uncounted. */
export type Counted = RateLimitResult | LimitError | undefined;

export type Counter = (
  key: string,
  quota: RateLimitQuota,
  cost: number,
  onError: ErrorListener,
) => MaybePromise<Counted>;

/** Counts in a store that may fail or stall, and follows `policy` when it does. */
export function fallibleCounter(store: RateLimitStore, policy: StoreErrorPolicy, timeoutMs: number): Counter {
  const local = new MemoryRateLimitStore();
  const guard = new StoreGuard('gatepack:rate-limit-store', timeoutMs);
  return (key, quota, cost, onError) =>
    guard.run(
      () => store.take(key, quota, cost),
      (cause) => {
        onError(
          new StoreError('store_failed', `The rate limit store failed, so onStoreError "${policy}" applies.`, cause),
        );
        if (policy !== 'deny') return policy === 'local' ? local.take(key, quota, cost) : undefined;
        return new LimitError(
          'rate_limit_unavailable',
          'The rate limit cannot be checked at the moment.',
          STORE_PAUSE_MS,
        );
      },
    );
}
