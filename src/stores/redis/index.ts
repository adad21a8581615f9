export { RedisCacheStore } from './cache-store.js';
export type { RedisClient } from './connection.js';
export { RedisRateLimitStore } from './rate-store.js';
export { type BreakerSharing, type ShareOptions, shareBreakers } from './share-breakers.js';
