export { PostgresIdempotencyStore } from './idempotency-store.js';
export { PostgresKeyStore, type PostgresKeyStoreOptions } from './key-store.js';
export type { PostgresPool } from './pool.js';
export { PostgresUsageStore } from './usage-store.js';
