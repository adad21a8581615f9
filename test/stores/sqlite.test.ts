import { chmodSync, existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { CachedKeyStore, issueKey } from 'gatepack';
import { SqliteKeyStore } from 'gatepack/sqlite';
import Libsql from 'libsql';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { closing, tempFolder } from '../support/needs.js';
import { eventually, fakeClock, sleep } from '../support/time.js';
import { survivesHandEdits } from './hand-edits.js';
import { keyStoreContract } from './key-store-contract.js';
import { expectVersion1Keys, version1 } from './version-1.js';

const grant = { name: 'ci', companyId: 'acme' };
const newPath = () => join(tempFolder(), 'keys.db');
const open = async (source, options) => closing(await SqliteKeyStore.open(source, options));

const DRIVERS = {
  libsql: Libsql,
  'node:sqlite (Node 22.13 or later)': process.getBuiltinModule('node:sqlite')?.DatabaseSync,
  'better-sqlite3 (set BETTER_SQLITE3 to its folder)':
    process.env.BETTER_SQLITE3 && createRequire(import.meta.url)(process.env.BETTER_SQLITE3),
};

// Two copies of SQLite in one process do not see each other's locks, so a second connection uses the store's own driver.
const PathDriver = process.getBuiltinModule('node:sqlite')?.DatabaseSync ?? Libsql;

describe('on a path', () => keyStoreContract((options) => open(newPath(), options)));

for (const [name, Database] of Object.entries(DRIVERS)) {
  describe.skipIf(!Database)(`on a handle from ${name}`, () => {
    const handle = (path = newPath()) => closing(new Database(path));
    keyStoreContract((options) => open(handle(), { ...options, tablePrefix: 'app_' }));

    test("the handle stays the user's: its transaction is joined, and it is left open", async () => {
      const database = handle();
      const store = await open(database);
      database.exec('BEGIN');
      await issueKey(store, grant);
      database.exec('ROLLBACK');
      await store.close();
      expect(database.prepare('SELECT id FROM gatepack_keys').all()).toEqual([]);
    });

    test('a broken database is an error, not an unknown key', async () => {
      const database = handle();
      const store = await open(database);
      store.findByHash('a');
      database.exec('DROP TABLE gatepack_keys');
      expect(() => store.findByHash('a')).toThrow('no such table');
    });
  });
}

test('while another connection is writing, look-ups go on and a write waits its turn', async () => {
  const path = newPath();
  const store = await open(path);
  const { record } = await issueKey(store, grant);
  const other = closing(new PathDriver(path));
  expect(other.prepare('PRAGMA journal_mode').all()).toEqual([{ journal_mode: 'wal' }]);
  other.exec('BEGIN IMMEDIATE');
  const revoking = store.revoke(record.id);
  await sleep(60);
  expect(store.findByHash(record.hash)).toEqual(record);
  other.exec('COMMIT');
  expect((await revoking).revokedAt).toBeDefined();
});

test('a cache sees a change by another connection when its TTL is up', async () => {
  const path = newPath();
  const clock = fakeClock();
  const [cache, other] = [new CachedKeyStore(await open(path), { clock }), await open(path)];
  const { record } = await issueKey(other, grant);
  cache.findByHash(record.hash);
  await other.revoke(record.id);
  expect(cache.findByHash(record.hash).revokedAt).toBeUndefined();
  clock.advance(30_000);
  expect(cache.findByHash(record.hash).revokedAt).toBeDefined();
});

test('last-used times wait in memory, survive a failed write, and are flushed on close', async () => {
  const path = newPath();
  const onError = vi.fn();
  const [lazy, eager, reader] = [await open(path), await open(path, { lastUsedFlushMs: 5, onError }), await open(path)];
  const ids = [(await issueKey(lazy, grant)).record.id, (await issueKey(lazy, grant)).record.id];
  const other = closing(new PathDriver(path));
  other.exec("CREATE TRIGGER no BEFORE UPDATE ON gatepack_keys BEGIN SELECT RAISE(ABORT, 'read-only'); END");
  lazy.markUsed(ids[0]);
  eager.markUsed(ids[1]);
  await eventually(() => expect(onError.mock.calls[0]).toMatchObject([{ code: 'store_failed' }]));
  other.exec('DROP TRIGGER no');
  await eventually(async () => expect((await reader.get(ids[1])).lastUsedAt).toBeDefined());
  expect((await reader.get(ids[0])).lastUsedAt).toBeUndefined();
  await lazy.close();
  expect((await reader.get(ids[0])).lastUsedAt).toBeDefined();
  expect(() => lazy.findByHash('a')).toThrow('closed');
});

test('a version-1 database opens whole', async () => {
  const path = newPath();
  closing(new PathDriver(path)).exec(version1('sqlite'));
  await expectVersion1Keys(await open(path));
});

test('with migrations off nothing is created, and the printed SQL is enough', async () => {
  const path = newPath();
  await expect(open(path, { migrate: false })).rejects.toMatchObject({ code: 'store_not_found' });
  expect(existsSync(path)).toBe(false);
  const database = closing(new PathDriver(path));
  await expect(open(database, { migrate: false })).rejects.toMatchObject({ code: 'store_not_migrated' });
  database.exec(SqliteKeyStore.migrationSql());
  await issueKey(await open(path, { migrate: false }), grant);
  database.exec('INSERT INTO gatepack_migrations VALUES (99)');
  await expect(open(path)).rejects.toMatchObject({
    code: 'store_too_new',
    message: expect.stringContaining('version 99'),
  });
});

survivesHandEdits(async () => {
  const database = closing(new PathDriver(newPath()));
  return {
    store: await open(database),
    set: (column, literal) => database.exec(`UPDATE gatepack_keys SET ${column} = ${literal}`),
    read: (column) => database.prepare(`SELECT quote(${column}) AS value FROM gatepack_keys`).all()[0].value,
  };
}, [
  ['expires_at', '9e999', 'ok'],
  ['expires_at', '-9e999', 'api_key_expired'],
  ['expires_at', "'soon'", 'key_store_unavailable'],
  ['revoked_at', "'yes'", 'key_store_unavailable'],
]);

test.each([true, false])('a read-only copy that is not in WAL mode opens (migrate: %s)', async (migrate) => {
  const [source, path] = [closing(new PathDriver(newPath())), newPath()];
  const { record } = await issueKey(await open(source), grant);
  source.exec(`VACUUM INTO '${path}'`);
  await (await SqliteKeyStore.open(':memory:')).close();
  chmodSync(path, 0o444);
  chmodSync(dirname(path), 0o555);
  // Permissions mean nothing to root.
  const isRoot = process.geteuid?.() === 0;
  onTestFinished(() => {
    if (isRoot) process.seteuid(0);
    chmodSync(dirname(path), 0o755);
  });
  if (isRoot) process.seteuid('nobody');

  const onError = vi.fn();
  const store = await open(path, { migrate, lastUsedFlushMs: 1, onError });
  expect(store.findByHash(record.hash)).toEqual(record);
  for (let i = 0; i < 3; i++) await sleep(20, store.markUsed(record.id));
  expect(onError).toHaveBeenCalledTimes(1);
  await expect(store.revoke(record.id)).rejects.toThrow('readonly');
});
