import { existsSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { issueKey } from 'gatepack';
import { PostgresKeyStore, PostgresUsageStore } from 'gatepack/postgres';
import { SqliteKeyStore, SqliteUsageStore } from 'gatepack/sqlite';
import Database from 'libsql';
import { describe, expect, test } from 'vitest';
import { main } from '../../src/cli/main.js';
import { closing, databaseUrl, newPool, newSchema, tempFolder, withPostgres } from '../support/needs.js';

async function run(...args) {
  const [out, err] = [[], []];
  const code = await main(args, { env: {}, print: (text) => out.push(text), warn: (text) => err.push(text) });
  return { code, out: out.join('\n'), err: err.join('\n') };
}

function sqlite() {
  const place = join(tempFolder(), 'a.db');
  return {
    place,
    flags: [],
    open: async () => [closing(await SqliteKeyStore.open(place)), closing(await SqliteUsageStore.open(place))],
  };
}

function postgres() {
  const schema = newSchema();
  const open = async () => [
    closing(await PostgresKeyStore.open(newPool(), { schema })),
    closing(await PostgresUsageStore.open(newPool(), { schema })),
  ];
  return { place: databaseUrl, flags: ['--schema', schema], open };
}

let sequence = 0;
const count = (store, companyId, amount) =>
  store.charge({
    counter: { name: 'calls', caller: `company:${companyId}`, companyId, start: 0, end: 4e12 },
    entries: [{ keyId: 'k', amount, limit: undefined }],
    limit: 99,
    now: 1,
    writer: 'test',
    sequence: ++sequence,
  });

test('staff set, show, list and clear records, and usage shows the plan', async () => {
  const { place, open } = sqlite();
  const db = ['--db', place];
  await count((await open())[1], 'acme', 2);
  expect((await run('usage', '--csv', ...db)).out).not.toContain('plan');
  await run(
    'companies',
    'set',
    'acme',
    '--plan',
    'pro',
    '--active',
    'false',
    '--billing-anchor',
    '2026-01-15',
    '--metadata',
    '{"a":1}',
    ...db,
  );
  expect((await run('companies', 'list', ...db)).out).toMatch(/acme +pro +suspended +2026-01-15 00:00Z/);
  expect((await run('usage', '--csv', ...db)).out).toMatch(/limit,plan\n.*,2,99,pro$/);
  await run('companies', 'set', 'acme', '--clear', 'plan,billing-anchor', ...db);
  expect(JSON.parse((await run('companies', 'show', 'acme', '--json', ...db)).out)).toEqual({
    companyId: 'acme',
    active: false,
    metadata: { a: 1 },
  });
  for (const flags of [
    [],
    ['--active', 'no'],
    ['--metadata', '[1]'],
    ['--billing-anchor', 'soon'],
    ['--plan', 'a', '--clear', 'plan'],
  ])
    expect((await run('companies', 'set', 'acme', ...flags, ...db)).code).toBe(2);
});

function copies(makeFrom, makeTo) {
  test('everything arrives, and a second run undoes nothing on either side', async () => {
    const [from, to] = [makeFrom(), makeTo()];
    const copy = () => run('copy', '--from', from.place, '--to', to.place, '--json', ...from.flags, ...to.flags);
    const [keys, usage] = await from.open();
    const issued = [];
    for (const name of ['revoked there', 'revoked here', 'narrowed'])
      issued.push((await issueKey(keys, { name, companyId: 'acme', permissions: ['a', 'b'] })).record);
    await keys.create(Array.from({ length: 2100 }, (_, n) => ({ ...issued[0], id: `many${n}`, hash: `${n}` })));
    for (const id of ['acme', 'beta']) {
      await keys.setCompany(id, { plan: 'free', billingAnchor: new Date(5000), metadata: { a: [1] } });
      await count(usage, id, 5);
    }
    const counts = {
      companies: { source: 2, target: 2 },
      keys: { source: 2103, target: 2103 },
      usage: { source: 2, target: 2 },
    };
    const first = await copy();
    expect([first.err, JSON.parse(first.out)]).toEqual([expect.stringContaining('keys: 2103 of 2103'), counts]);
    const [newKeys, newUsage] = await to.open();
    expect([await newKeys.list(), await newKeys.listCompanies()]).toEqual([
      await keys.list(),
      await keys.listCompanies(),
    ]);
    expect(await newUsage.list({ companyId: 'acme' })).toEqual(await usage.list({ companyId: 'acme' }));

    await Promise.all([
      newKeys.revoke(issued[0].id),
      newKeys.update(issued[2].id, { permissions: ['a'] }),
      newKeys.setCompany('acme', { active: false }),
      count(newUsage, 'acme', 2),
    ]);
    await Promise.all([
      keys.revoke(issued[1].id),
      keys.setCompany('beta', { plan: 'pro' }),
      keys.setCompany('acme', {}),
      count(usage, 'beta', 1),
    ]);
    expect(JSON.parse((await copy()).out)).toEqual(counts);
    expect(await Promise.all(issued.map(({ id }) => newKeys.get(id)))).toMatchObject([
      { revokedAt: expect.any(Date) },
      { revokedAt: expect.any(Date) },
      { permissions: ['a'] },
    ]);
    expect((await newKeys.listCompanies()).companies).toMatchObject([{ active: false }, { active: true, plan: 'pro' }]);
    expect(await newUsage.list()).toMatchObject([
      { companyId: 'acme', used: 7 },
      { companyId: 'beta', used: 6, keys: { k: 6 } },
    ]);
  });
}

describe('copy from SQLite to SQLite', () => copies(sqlite, sqlite));
withPostgres('copy from SQLite to PostgreSQL', () => copies(sqlite, postgres));
withPostgres('copy from PostgreSQL to SQLite', () => copies(postgres, sqlite));

test('copy leaves its source as it was, even a backup that is not in WAL mode', async () => {
  const [from, to] = [sqlite(), sqlite()];
  closing(new Database(from.place)).exec(readFileSync('test/fixtures/sqlite-v1.sql', 'utf8'));
  const before = readFileSync(from.place);
  expect((await run('copy', '--from', from.place, '--to', to.place)).code).toBe(0);
  expect(readFileSync(from.place).equals(before)).toBe(true);
});

test('copy creates nothing if its source is missing', async () => {
  const [from, to] = [sqlite().place, sqlite().place];
  const { code, err } = await run('copy', '--from', from, '--to', to);
  expect([code, err, existsSync(from), existsSync(to)]).toEqual([
    1,
    expect.stringContaining('no database'),
    false,
    false,
  ]);
});

const SAME = { code: 2, err: 'gatepack: --from and --to are the same database.' };

test('copy knows one file by two names', async () => {
  const [from, link] = [sqlite(), sqlite().place];
  await from.open();
  symlinkSync(from.place, link);
  expect(await run('copy', '--from', from.place, '--to', link)).toMatchObject(SAME);
});

withPostgres('copy within one PostgreSQL server', () => {
  test('one database by two URLs is refused, and another search path is another place', async () => {
    const from = postgres();
    await from.open();
    const urlWith = (name, value) => {
      const url = new URL(databaseUrl);
      url.searchParams.set(name, value);
      return url.href;
    };
    const alias = urlWith('application_name', 'other');
    expect(await run('copy', '--from', databaseUrl, '--to', alias, ...from.flags)).toMatchObject(SAME);
    const other = newSchema();
    await newPool().query(`CREATE SCHEMA ${other}`);
    const [source, target] = [from.flags[1], other].map((schema) => urlWith('options', `-c search_path=${schema}`));
    expect((await run('copy', '--from', source, '--to', target)).code).toBe(0);
  });

  test('a password is never printed', async () => {
    const file = sqlite();
    await file.open();
    const absent = Object.assign(new URL(databaseUrl), { password: 'hunter2', pathname: '/absent' }).href;
    for (const url of [absent, absent.replace(/^\w+/, 'mysql'), absent.replace('hunter2', 'hunter2#/')])
      for (const [from, to] of [
        [url, file.place],
        [file.place, url],
      ]) {
        const { code, out, err } = await run('copy', '--from', from, '--to', to);
        expect([code > 0, out + err]).toEqual([true, expect.not.stringContaining('hunter2')]);
      }
  });
});
