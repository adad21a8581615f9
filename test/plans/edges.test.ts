import { readFileSync } from 'node:fs';
import { CachedKeyStore, issueKey, MemoryKeyStore } from 'gatepack';
import { PostgresKeyStore } from 'gatepack/postgres';
import { SqliteKeyStore } from 'gatepack/sqlite';
import Database from 'libsql';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { closing, newPool, newSchema, uniqueName, withPostgres } from '../support/needs.js';
import { eventually } from '../support/time.js';

const grant = { name: 'ci', companyId: 'acme' };

describe("the app's SQLite transaction is rolled back", () => {
  test('around the open that made the company tables, and keys still work', async () => {
    const handle = closing(new Database(':memory:'));
    handle.exec(`${readFileSync('test/fixtures/sqlite-v1.sql', 'utf8')}; BEGIN`);
    const store = closing(await SqliteKeyStore.open(handle));
    handle.exec('ROLLBACK');
    const { record } = await issueKey(store, grant);
    expect(store.findByHash(record.hash)).toEqual(record);
  });

  test('around its own setCompany, which goes with it', async () => {
    const handle = closing(new Database(':memory:'));
    const store = closing(await SqliteKeyStore.open(handle));
    handle.exec('BEGIN');
    await store.setCompany('acme', { plan: 'pro' });
    handle.exec('ROLLBACK');
    expect(await store.getCompany('acme')).toBeUndefined();
  });
});

function survivesHandEdits(open) {
  test('an empty plan is none, and a time with no zone is in UTC', async () => {
    const { store, insert } = await open();
    vi.stubEnv('TZ', 'Asia/Tokyo');
    onTestFinished(() => void vi.unstubAllEnvs());
    await insert("(company_id, plan, billing_anchor) VALUES ('acme', '', '2026-01-15 00:00:00')");
    const billingAnchor = new Date('2026-01-15T00:00Z');
    expect(await store.getCompany('acme')).toEqual({ companyId: 'acme', active: true, billingAnchor });
  });

  test('a record that cannot be read is named, its metadata is not shown, and a change that fails is not made', async () => {
    const { store, insert } = await open();
    await insert(`(company_id, metadata) VALUES ('acme', '"secret"')`);
    await expect(store.listCompanies()).rejects.toThrow(/^(?!.*secret).*"acme"/);
    await expect(store.setCompany('acme', { plan: 'pro' })).rejects.toThrow('"acme"');
    expect(await store.setCompany('acme', { metadata: null })).toEqual({ companyId: 'acme', active: true });
  });
}

describe('SQLite rows that were edited by hand', () =>
  survivesHandEdits(async () => {
    const handle = closing(new Database(':memory:'));
    const store = closing(await SqliteKeyStore.open(handle));
    return { store, insert: (rest) => handle.exec(`INSERT INTO gatepack_companies ${rest}`) };
  }));

test('a key that was looked up can be put in another store, and takes no plan or suspension along', async () => {
  const [store, other] = [new MemoryKeyStore(), new MemoryKeyStore()];
  const { record } = await issueKey(store, grant);
  await store.setCompany('acme', { plan: 'pro', active: false });
  await other.create(store.findByHash(record.hash));
  expect(other.findByHash(record.hash)).toEqual(record);
});

test('the cache keeps no answer from before a suspension, not even to cover for a failure', async () => {
  const store = new MemoryKeyStore();
  const { record } = await issueKey(store, grant);
  const cached = new CachedKeyStore(store, { staleIfErrorMs: 60_000 });
  const before = store.findByHash(record.hash);
  let answer: (row: unknown) => void;
  const find = vi.spyOn(store, 'findByHash').mockReturnValueOnce(new Promise((resolve) => (answer = resolve)));
  const racing = cached.findByHash(record.hash);
  await store.setCompany('acme', { active: false });
  answer(before);
  await racing;
  find.mockRejectedValueOnce(new Error('down'));
  await expect(async () => cached.findByHash(record.hash)).rejects.toThrow('down');
  expect(await cached.findByHash(record.hash)).toMatchObject({ companySuspended: true });
});

withPostgres('company records on PostgreSQL', () => {
  const open = async (options, pool = newPool()) => closing(await PostgresKeyStore.open(pool, options));

  survivesHandEdits(async () => {
    const [schema, pool] = [newSchema(), newPool({ options: '-c TimeZone=UTC' })];
    const store = await open({ schema });
    return { store, insert: (rest) => pool.query(`INSERT INTO ${schema}.gatepack_companies ${rest}`) };
  });

  test('a read-only connection opens a database that has only the key tables', async () => {
    const schema = newSchema();
    const options = `-c search_path=${schema}`;
    await newPool({ options }).query(
      `CREATE SCHEMA ${schema}; ${readFileSync('test/fixtures/postgres-v1.sql', 'utf8')}`,
    );
    const store = await open({}, newPool({ options: `${options} -c default_transaction_read_only=on` }));
    expect(await store.listCompanies()).toEqual({ companies: [] });
  });

  test('with the longest prefix, a suspension that the listener missed is seen once it is back', async () => {
    const [name, pool] = [uniqueName(), newPool()];
    const options = { schema: newSchema(), tablePrefix: 'p'.repeat(40), onError() {} };
    const inner = await open(options, newPool({ application_name: name }));
    const cached = new CachedKeyStore(inner, { ttlMs: 3_600_000 });
    const { record } = await issueKey(cached, grant);
    await cached.setCompany('acme', { plan: 'pro' });
    const seen = async () => [(await cached.findByHash(record.hash)).plan, (await cached.getCompany('acme')).active];
    expect(await seen()).toEqual(['pro', true]);
    const table = `${options.schema}.${options.tablePrefix}companies`;
    await pool.query(`ALTER TABLE ${table} DISABLE TRIGGER USER; UPDATE ${table} SET active = false, plan = 'free'`);
    await pool.query(
      `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = '${name}' AND query LIKE 'LISTEN%'`,
    );
    await eventually(() => expect(cached.findByHash(record.hash)).toMatchObject({ companySuspended: true }));
    expect(await seen()).toEqual(['free', false]);
  });
});
