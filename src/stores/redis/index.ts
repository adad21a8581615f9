export type { RedisClient } from './adapter.js';
export { RedisCacheStore } from './cache-store.js';
export { RedisRateLimitStore } from './rate-store.js';
export { type BreakerSharing, type ShareOptions, shareBreakers } from './share-breakers.js';
