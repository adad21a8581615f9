import { join } from 'node:path';
import { MemoryIdempotencyStore, MemoryUsageStore } from 'gatepack';
import { PostgresIdempotencyStore, PostgresUsageStore } from 'gatepack/postgres';
import { RedisIdempotencyStore, RedisUsageStore } from 'gatepack/redis';
import { SqliteIdempotencyStore, SqliteUsageStore } from 'gatepack/sqlite';
import { describe } from 'vitest';
import {
  closing,
  newPool,
  newSchema,
  REDIS_CLIENTS,
  tempFolder,
  uniqueName,
  withPostgres,
  withRedis,
} from './needs.js';

const CLASSES = {
  usage: [MemoryUsageStore, SqliteUsageStore, PostgresUsageStore, RedisUsageStore],
  idempotency: [MemoryIdempotencyStore, SqliteIdempotencyStore, PostgresIdempotencyStore, RedisIdempotencyStore],
};

/** Runs a suite on each store of a kind. `place()` makes an empty place, and gives the way to open a store on it. */
export function onEveryStore(kind, suite) {
  const [Memory, Sqlite, Postgres, Redis] = CLASSES[kind];
  describe('memory', () =>
    suite(function place(options) {
      const store = new Memory(options);
      return async () => store;
    }));
  describe('SQLite', () =>
    suite(function place(options) {
      const path = join(tempFolder(), 'a.db');
      return async (own) => closing(await Sqlite.open(path, { ...options, ...own }));
    }));
  withPostgres('PostgreSQL', () =>
    suite(function place(options) {
      const schema = newSchema();
      // The strictest isolation, which the stores must not rely on being absent.
      const pool = () => newPool({ options: '-c default_transaction_isolation=serializable' });
      return async (own) => closing(await Postgres.open(pool(), { schema, ...options, ...own }));
    }),
  );
  for (const [name, connect] of Object.entries(REDIS_CLIENTS))
    withRedis(`Redis, through ${name}`, () =>
      suite(function place(options) {
        const prefix = `${uniqueName()}:`;
        return async () => new Redis(await connect(), { prefix, ...options });
      }),
    );
}
