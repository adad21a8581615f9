export { CircuitOpenError, LimitError, TimeoutError } from '../core/errors.js';
export { RetryBudget } from '../resilience/retry/budget.js';
export { retry } from '../resilience/retry/retry.js';
export type { CacheStats, ClientCache } from './cache/controls.js';
export { cacheLayer } from './cache/http-cache.js';
export type { CacheOptions, CacheRule } from './cache/options.js';
export { DiskCacheStore } from './cache/stores/disk.js';
export { KeyvCacheStore } from './cache/stores/keyv.js';
export { MemoryCacheStore } from './cache/stores/memory.js';
export type { CacheSize, CacheStore } from './cache/stores/store.js';
export { TieredCacheStore } from './cache/stores/tiered.js';
export { type Client, createClient } from './client.js';
export {
  HookError,
  HttpStatusError,
  InvalidResponseError,
  NetworkError,
  ResponseTooLargeError,
  TokenError,
} from './errors.js';
export { authLayer, type ClientAuthOptions, type TokenProvider } from './layers/auth.js';
export { breakerLayer, type ClientBreakerOptions } from './layers/breaker.js';
export { concurrencyLayer } from './layers/concurrency.js';
export { fallbackLayer } from './layers/fallback.js';
export { type Hooks, hooksLayer } from './layers/hooks.js';
export { type ClientIdentityOptions, identityLayer } from './layers/identity.js';
export { type Logger, type LogOptions, logLayer } from './layers/log.js';
export { type ClientRateLimitOptions, rateLimitLayer } from './layers/rate-limit.js';
export { redirectLayer } from './layers/redirect.js';
export { type Attempt, type ClientRetryOptions, retryLayer } from './layers/retry.js';
export type { CallOptions, ClientOptions } from './options.js';
export type { ClientRequest, Layer, Next } from './request.js';
export { type CacheStatus, ClientResponse } from './response.js';
