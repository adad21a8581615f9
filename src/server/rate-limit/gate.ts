import type { ServerResponse } from 'node:http';
import { type Awaitable, andThen, type MaybePromise } from '../../core/async.js';
import type { Tenant } from '../../core/context.js';
import { LimitError, retryAfterSeconds } from '../../core/errors.js';
import { checkOptions, checkValue, is, type Rules, required } from '../../core/options.js';
import { type ErrorListener, report } from '../../core/report.js';
import {
  MemoryRateLimitStore,
  type RateLimitQuota,
  type RateLimitResult,
  type RateLimitStore,
} from '../../resilience/limits/rate-store.js';
import { TOKEN_SLACK } from '../../resilience/limits/token-bucket.js';
import type { Binding, Gate, Rejecting, Verdict } from '../binding.js';
import { BY_RULE, type By, callerIdReader } from '../caller-id.js';
import { stateOf } from '../state.js';
import { type Counter, fallibleCounter, type StoreErrorPolicy } from './store-failure.js';

export interface RateOptions<R, Handler> extends Rejecting<Handler> {
  /** Requests in each window. A function gives each plan its own: `Infinity` for no limit, 0 for no requests. */
  limit: number | ((tenant: Tenant | undefined, request: R) => Awaitable<number>);
  windowMs: number;
  /**
   * How many may come at once after a quiet spell.
   * @default limit
   */
  burst?: number | ((tenant: Tenant | undefined, request: R) => number);
  /** @default 'company' */
  by?: By<R>;
  /**
   * What one request counts for.
   * @default 1
   */
  cost?: number | ((request: R) => number);
  /**
   * Names the policy in headers and in the store. Limiters with one store, name and quota count together.
   * @default 'default'
   */
  name?: string;
  /**
   * `'standard'` is `RateLimit` and `RateLimit-Policy`; `'legacy'` is `X-RateLimit-*`.
   * @default 'standard'
   */
  headers?: 'standard' | 'legacy' | 'both' | false;
  /** @default a MemoryRateLimitStore of its own */
  store?: RateLimitStore;
  /**
   * When the store fails or is slow: count in this process, let requests pass, or answer 503.
   * @default 'local'
   */
  onStoreError?: StoreErrorPolicy;
  /** @default 250 */
  storeTimeoutMs?: number;
  /** Hears of each request that the store did not count. */
  onError?: ErrorListener;
}

const LIMIT_RULE = required(is.either(is.integer(0), is.oneOf(Infinity)));
const BURST_RULE = required(is.count);
const COST_RULE = required(is.nonNegative);

export const POLICY_NAME_RULE = is.matching('up to 64 letters, digits, dots, dashes and underscores', /^[\w.-]{1,64}$/);

const RATE_RULES: Rules<RateOptions<unknown, unknown>> = {
  limit: required(is.either(LIMIT_RULE, is.function)),
  windowMs: required(is.duration),
  burst: is.either(BURST_RULE, is.function),
  by: BY_RULE,
  cost: is.either(COST_RULE, is.function),
  name: POLICY_NAME_RULE,
  headers: is.oneOf('standard', 'legacy', 'both', false),
  store: is.withMethods('a rate limit store', 'take'),
  onStoreError: is.oneOf('local', 'allow', 'deny'),
  storeTimeoutMs: is.timeout,
  onError: is.function,
  onReject: is.function,
};

export function rateGate<R>(binding: Binding<R>, options: RateOptions<R, unknown>): Gate<R> {
  checkOptions('rateLimit', options, RATE_RULES);
  const { limit, windowMs, burst, cost = 1, name = 'default', headers = 'standard', onError } = options;
  const callerOf = callerIdReader('rateLimit', binding, options.by);
  const count = counterFor(options);

  function charge(request: R, quota: RateLimitQuota): MaybePromise<Verdict> {
    const price = typeof cost === 'number' ? cost : cost(request);
    checkValue('rateLimit', 'the result of cost', price, COST_RULE);
    if (price > quota.burst) {
      return new LimitError(
        'rate_limited',
        `This request counts for ${price}, and at most ${quota.burst} are allowed at once.`,
        undefined,
      );
    }
    if (quota.limit === 0) return undefined;
    const reportFault: ErrorListener = (error) => report(error, onError ?? binding.errorListener(request));
    // Each quota has its own bucket. If they shared one, a request under a small quota could reset a large one.
    const key = `${name}:${quota.limit}:${windowMs}:${quota.burst}:${callerOf(request)}`;
    return andThen(count(key, quota, price, reportFault), (taken) => {
      if (taken === undefined || taken instanceof LimitError) return taken;
      const waitMs =
        (((taken.allowed ? quota.burst : price) - taken.remaining - TOKEN_SLACK / 2) * windowMs) / quota.limit;
      writeHeaders(binding.res(request), headers, name, quota, taken, waitMs);
      if (taken.allowed) return undefined;
      const message = `The limit of ${quota.limit} in ${windowMs / 1000} s is used up. Try again in ${retryAfterSeconds(waitMs)} s.`;
      return new LimitError('rate_limited', message, waitMs);
    });
  }

  return (request) => {
    const { tenant } = stateOf(binding.req(request));
    return andThen(typeof limit === 'number' ? limit : limit(tenant, request), (allowed) => {
      checkValue('rateLimit', 'the result of limit', allowed, LIMIT_RULE);
      if (allowed === Infinity) return undefined;
      if (allowed === 0) return charge(request, { limit: 0, windowMs, burst: 0 });
      const size = typeof burst === 'function' ? burst(tenant, request) : (burst ?? allowed);
      checkValue('rateLimit', 'the result of burst', size, BURST_RULE);
      return charge(request, { limit: allowed, windowMs, burst: size });
    });
  };
}

function counterFor<R>(options: RateOptions<R, unknown>): Counter {
  const { store = new MemoryRateLimitStore(), onStoreError = 'local', storeTimeoutMs = 250 } = options;
  if (store instanceof MemoryRateLimitStore) return (key, quota, cost) => store.take(key, quota, cost);
  return fallibleCounter(store, onStoreError, storeTimeoutMs);
}

/** The standard fields have the syntax that draft-ietf-httpapi-ratelimit-headers took on in revision 08. */
function writeHeaders(
  res: ServerResponse,
  style: string | false,
  name: string,
  quota: RateLimitQuota,
  taken: RateLimitResult,
  waitMs: number,
): void {
  if (res.headersSent) return;
  const remaining = taken.allowed ? Math.floor(taken.remaining + TOKEN_SLACK) : 0;
  const seconds = waitMs > 0 ? retryAfterSeconds(waitMs) : 0;
  if (style === 'standard' || style === 'both') {
    const window = Math.ceil(quota.windowMs / 1000);
    const amount = Math.floor((quota.limit * window * 1000) / quota.windowMs);
    // Stacked limiters each add an item, and a client pairs the items by name.
    const label = name === 'default' && res.hasHeader('RateLimit') ? `${amount}-per-${window}s` : name;
    addItem(res, 'RateLimit-Policy', `"${label}";q=${amount};w=${window}`);
    addItem(res, 'RateLimit', `"${label}";r=${remaining};t=${seconds}`);
  }
  if (
    (style === 'legacy' || style === 'both') &&
    remaining <= Number(res.getHeader('X-RateLimit-Remaining') ?? Infinity)
  ) {
    res.setHeader('X-RateLimit-Limit', quota.limit);
    res.setHeader('X-RateLimit-Remaining', remaining);
    res.setHeader('X-RateLimit-Reset', Math.ceil((Date.now() + waitMs) / 1000));
  }
}

function addItem(res: ServerResponse, field: string, item: string): void {
  const earlier = res.getHeader(field);
  res.setHeader(field, earlier === undefined ? item : `${earlier}, ${item}`);
}
