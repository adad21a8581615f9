export { PostgresKeyStore, type PostgresKeyStoreOptions } from './key-store.js';
export type { PostgresPool } from './pool.js';
