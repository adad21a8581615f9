export type { RedisClient } from './adapter.js';
export { RedisCacheStore } from './cache-store.js';
export { RedisIdempotencyStore } from './idempotency-store.js';
export { RedisRateLimitStore } from './rate-store.js';
export { type BreakerSharing, type ShareOptions, shareBreakers } from './share-breakers.js';
export { RedisUsageStore } from './usage-store.js';
