import type { Awaitable } from '../../core/async.js';
import type { Tenant } from '../../core/context.js';
import { is, type Rules, required } from '../../core/options.js';
import type { ErrorListener } from '../../core/report.js';
import type { RateLimitStore } from '../../resilience/limits/rate-store.js';
import type { StoreErrorPolicy } from '../../resilience/store-guard.js';
import type { Rejecting } from '../binding.js';
import { BY_RULE, type By } from '../caller-id.js';
import { SKIP_RULE, type Skip } from '../skip.js';
import type { HeaderStyle } from './headers.js';

export interface RateOptions<R, Handler> extends Rejecting<Handler> {
  /** Requests in each window. A function gives each plan its own: `Infinity` for no limit, 0 for no requests. */
  limit: number | ((tenant: Tenant | undefined, request: R) => Awaitable<number>);
  windowMs: number;
  /**
   * How many may come at once after a quiet spell.
   * @default limit
   */
  burst?: number | ((tenant: Tenant | undefined, request: R) => number) | undefined;
  /** @default 'company' */
  by?: By<R> | undefined;
  /**
   * What one request counts for.
   * @default 1
   */
  cost?: number | ((request: R) => number) | undefined;
  /**
   * Says by the answer's status whether a request counts. It is counted first, and given back if this returns false.
   * @default every request counts
   * @example charge: (status) => status >= 400 // Count only failed logins.
   */
  charge?: ((status: number) => boolean) | undefined;
  /** Locks a caller out for this long once it has gone past the limit. By default there is no lock-out. */
  blockMs?: number | undefined;
  /** Requests that this limit leaves alone. */
  skip?: Skip<R> | undefined;
  /**
   * Names the policy in headers and in the store. Limiters with the same store, name and limits count together.
   * @default 'default'
   */
  name?: string | undefined;
  /**
   * `'standard'` is `RateLimit` and `RateLimit-Policy`; `'legacy'` is `X-RateLimit-*`.
   * @default 'standard'
   */
  headers?: HeaderStyle | undefined;
  /** @default a MemoryRateLimitStore of its own */
  store?: RateLimitStore | undefined;
  /**
   * When the store fails or is slow: count in this process, let requests pass, or answer 503.
   * @default 'local'
   */
  onStoreError?: StoreErrorPolicy | undefined;
  /** @default 250 */
  storeTimeoutMs?: number | undefined;
  /** Hears of each request that the store did not count. */
  onError?: ErrorListener | undefined;
}

export const LIMIT_RULE = required(is.either(is.integer(0), is.oneOf(Infinity)));
export const BURST_RULE = required(is.count);
export const COST_RULE = required(is.nonNegative);

export const POLICY_NAME_RULE = is.matching('up to 64 letters, digits, dots, dashes and underscores', /^[\w.-]{1,64}$/);

export const RATE_RULES: Rules<RateOptions<unknown, unknown>> = {
  limit: required(is.either(LIMIT_RULE, is.function)),
  windowMs: required(is.duration),
  burst: is.either(BURST_RULE, is.function),
  by: BY_RULE,
  cost: is.either(COST_RULE, is.function),
  charge: is.function,
  blockMs: is.duration,
  skip: SKIP_RULE,
  name: POLICY_NAME_RULE,
  headers: is.oneOf('standard', 'legacy', 'both', false),
  store: is.withMethods('a rate limit store', 'take'),
  onStoreError: is.oneOf('local', 'allow', 'deny'),
  storeTimeoutMs: is.timeout,
  onError: is.function,
  onReject: is.function,
};
