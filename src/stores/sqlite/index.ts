export type { SqlStoreOptions as SqliteKeyStoreOptions } from '../sql.js';
export type { SqliteDatabase } from './driver.js';
export { SqliteIdempotencyStore } from './idempotency-store.js';
export { SqliteKeyStore } from './key-store.js';
export { SqliteUsageStore } from './usage-store.js';
