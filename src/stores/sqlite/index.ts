export type { SqlStoreOptions as SqliteKeyStoreOptions } from '../sql.js';
export type { SqliteDatabase } from './driver.js';
export { SqliteKeyStore } from './key-store.js';
