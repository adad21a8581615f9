import express from 'express';
import { CachedKeyStore, issueKey, MemoryKeyStore } from 'gatepack';
import { apiKeyAuth } from 'gatepack/express';
import { PostgresKeyStore } from 'gatepack/postgres';
import pg from 'pg';
import { describe, expect, test, vi } from 'vitest';
import { listen } from '../support/http.js';
import { closing, databaseUrl, newPool, newSchema, uniqueName, withPostgres } from '../support/needs.js';
import { startRelay } from '../support/relay.js';
import { eventually, shortenTimers, sleep } from '../support/time.js';
import { survivesHandEdits } from './hand-edits.js';
import { keyStoreContract } from './key-store-contract.js';
import { expectVersion1Keys, version1 } from './version-1.js';

const grant = { name: 'ci', companyId: 'acme' };
const open = async (options, pool = newPool()) => closing(await PostgresKeyStore.open(pool, options));

withPostgres('PostgresKeyStore', () => {
  keyStoreContract((options) => open({ schema: newSchema(), ...options }));

  describe("cached, with a table prefix, on a pool of one that has the app's own type parsers", () => {
    const settings = {
      max: 1,
      types: { getTypeParser: () => String },
      options: '-c TimeZone=Asia/Kathmandu -c DateStyle=German',
    };
    keyStoreContract(
      async (options) =>
        new CachedKeyStore(await open({ schema: newSchema(), tablePrefix: 'App_', ...options }, newPool(settings))),
    );
  });

  test('instances that start at once migrate once', async () => {
    const schema = newSchema();
    const serializable = { options: '-c default_transaction_isolation=serializable' };
    await Promise.all(Array.from({ length: 8 }, () => open({ schema }, newPool(serializable))));
    expect((await newPool().query(`SELECT version FROM ${schema}.gatepack_migrations`)).rows).toEqual([{ version: 1 }]);
  });

  test('with migrations off nothing is created, the printed SQL is enough, and a newer database is refused', async () => {
    const [pool, schema] = [newPool(), newSchema()];
    await expect(open({ schema, migrate: false })).rejects.toMatchObject({ code: 'store_not_migrated' });
    await pool.query(PostgresKeyStore.migrationSql({ schema }));
    await issueKey(await open({ schema, migrate: false }), grant);
    await pool.query(`INSERT INTO ${schema}.gatepack_migrations VALUES (99)`);
    await expect(open({ schema })).rejects.toMatchObject({ code: 'store_too_new' });
  });

  test('a version-1 database opens whole', async () => {
    const schema = newSchema();
    const pool = newPool({ options: `-c search_path=${schema}` });
    await pool.query(`CREATE SCHEMA ${schema}; ${version1('postgres')}`);
    await expectVersion1Keys(await open({}, pool));
  });

  test('opening and verifying only read, and a last use that cannot be written is only reported', async () => {
    const schema = newSchema();
    const { record } = await issueKey(await open({ schema }), grant);
    const onError = vi.fn();
    const readOnly = await open({ schema, onError }, newPool({ options: '-c default_transaction_read_only=on' }));
    expect(await readOnly.findByHash(record.hash)).toEqual(record);
    readOnly.markUsed(record.id);
    expect(onError).not.toHaveBeenCalled();
    await readOnly.close();
    expect(onError.mock.calls[0][0].cause.message).toContain('read-only');
  });

  test('a single client or a name that needs escaping is refused', async () => {
    await expect(PostgresKeyStore.open(new pg.Client())).rejects.toThrow('must be a pg Pool');
    await expect(PostgresKeyStore.open('postgres://me:hunter2@db')).rejects.toThrow(/a pg Pool\.$/);
    await expect(open({ schema: 'a"; --' })).rejects.toThrow('schema must be');
  });

  async function twoInstances(options) {
    const [schema, name] = [newSchema(), uniqueName()];
    const writer = await open({ schema });
    const inner = await open({ schema, onError() {}, ...options }, newPool({ application_name: name }));
    const cache = new CachedKeyStore(inner, { ttlMs: 3_600_000, unknownTtlMs: 3_600_000 });
    const { record } = await issueKey(writer, grant);
    await cache.findByHash(record.hash);
    await eventually(() => expect(cache.findByHash(record.hash)).toEqual(record));
    return { schema, name, writer, cache, record, current: () => cache.findByHash(record.hash) };
  }

  test('every kind of change reaches the cache, even one made by hand, and a last use does not disturb it', async () => {
    const { schema, writer, cache, record, current } = await twoInstances();
    const table = `${schema}.gatepack_keys`;
    const pool = newPool();
    await pool.query(`UPDATE ${table} SET last_used_at = now()`);
    await sleep(50);
    expect(current()).toEqual(record);
    await pool.query(`UPDATE ${table} SET permissions = '{a}'`);
    await eventually(async () => expect((await current()).permissions).toEqual(['a']));
    await writer.revoke(record.id);
    await eventually(async () => expect((await current()).revokedAt).toBeDefined());
    await writer.delete(record.id);
    await eventually(async () => expect(await current()).toBeUndefined());

    const later = (await issueKey(new MemoryKeyStore(), grant)).record;
    await cache.findByHash(later.hash);
    await writer.create(later);
    await eventually(() => expect(cache.findByHash(later.hash)).toEqual(later));
    await pool.query(`TRUNCATE ${table}`);
    await eventually(async () => expect(await cache.findByHash(later.hash)).toBeUndefined());
  });

  test('a lost listener reconnects, and drops what it might have missed', async () => {
    const onError = vi.fn();
    const { schema, name, writer, record, current } = await twoInstances({ onError });
    const listener = `FROM pg_stat_activity WHERE application_name = '${name}' AND query LIKE 'LISTEN%' AND state = 'idle'`;
    // With triggers off there is no notice at all, so only the dropping can reveal the change.
    await newPool().query(`ALTER TABLE ${schema}.gatepack_keys DISABLE TRIGGER USER; UPDATE ${schema}.gatepack_keys SET active = false;
      ALTER TABLE ${schema}.gatepack_keys ENABLE TRIGGER USER; SELECT pg_terminate_backend(pid) ${listener}`);
    await eventually(() => expect(current()).toMatchObject({ active: false }));
    expect(onError).toHaveBeenCalled();
    await writer.enable(record.id);
    await eventually(() => expect(current()).toMatchObject({ active: true }));
  });

  test('with listen: false the cache keeps to its TTL', async () => {
    const { writer, record, current } = await twoInstances({ listen: false });
    await writer.revoke(record.id);
    await sleep(50);
    expect(current()).toEqual(record);
  });

  async function behindRelay(options) {
    const [schema, relay] = [newSchema(), closing(await startRelay(databaseUrl))];
    const pool = newPool({ connectionString: relay.url });
    const store = await open({ schema, onError() {}, ...options }, pool);
    const issued = await Promise.all(Array.from({ length: 10 }, () => issueKey(store, grant)));
    expect(pool.totalCount).toBe(10);
    return { schema, relay, pool, store, issued };
  }

  test.each(['plain', 'cached'])(
    'look-ups that time out give their connections up, and auth recovers (%s)',
    async (how) => {
      // The store's own limit is out of reach, so only the look-up's can free a connection.
      const { relay, pool, store, issued } = await behindRelay({ listen: false, queryTimeoutMs: 600_000 });
      const keys = how === 'cached' ? new CachedKeyStore(store, { timeoutMs: 300 }) : store;
      const app = await listen(
        express().use(apiKeyAuth(keys, { timeoutMs: 400, onError() {} }), (_req, res) => res.end()),
      );
      const statuses = async () =>
        (await Promise.all(issued.map(({ key }) => app.get('/', { 'x-api-key': key })))).map(({ status }) => status);
      relay.silence();
      expect(await statuses()).toEqual(Array(10).fill(503));
      await eventually(async () => expect(await statuses()).toEqual(Array(10).fill(200)));
      expect((await pool.query('SELECT 1 AS own')).rows).toEqual([{ own: 1 }]);
    },
  );

  test('every other statement gives its connection up too', async () => {
    const { relay, pool, store, issued } = await behindRelay({ queryTimeoutMs: 2000 });
    const { id } = issued[0].record;
    relay.silence();
    const calls = [store.get(id), store.list(), store.revoke(id), store.delete(id), issueKey(store, grant)];
    expect((await Promise.allSettled(calls)).map(({ reason }) => reason.code)).toEqual(Array(5).fill('timeout'));
    expect(pool.totalCount).toBe(5);
  });

  test('a listener whose connection goes silent notices, and a revocation is seen', async () => {
    // This is the pause between two of the listener's checks.
    shortenTimers(2000, 100);
    const { schema, relay, store, issued } = await behindRelay();
    const { id, hash } = issued[0].record;
    const cache = new CachedKeyStore(store, { ttlMs: 3_600_000, timeoutMs: 100 });
    await eventually(() => cache.findByHash(hash));
    relay.silence();
    await (await open({ schema })).revoke(id);
    await eventually(async () => expect((await cache.findByHash(hash)).revokedAt).toBeDefined());
  });

  survivesHandEdits(async () => {
    const [schema, pool] = [newSchema(), newPool({ options: '-c TimeZone=Asia/Kathmandu' })];
    return {
      store: await open({ schema }, pool),
      set: (column, literal) => pool.query(`UPDATE ${schema}.gatepack_keys SET ${column} = '${literal}'`),
      read: async (column) => (await pool.query(`SELECT ${column}::text FROM ${schema}.gatepack_keys`)).rows,
    };
  }, [
    ['expires_at', 'infinity', 'ok'],
    ['expires_at', '290000-01-01', 'ok'],
    ['expires_at', '2999-01-01 00:00:00.123456Z', 'ok'],
    ['expires_at', '-infinity', 'api_key_expired'],
    ['expires_at', '0001-01-01', 'api_key_expired'],
    ['expires_at', '0044-03-15 BC', 'api_key_expired'],
    ['revoked_at', '-infinity', 'api_key_revoked'],
    ['revoked_at', 'infinity', 'api_key_revoked'],
    ['created_at', '-infinity', 'ok'],
  ]);
});
