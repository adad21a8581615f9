import { MemoryIdempotencyStore } from 'gatepack';
import { PostgresIdempotencyStore } from 'gatepack/postgres';
import { SqliteIdempotencyStore } from 'gatepack/sqlite';
import Database from 'libsql';
import { expect, test } from 'vitest';
import { closing, newPool, newSchema, withPostgres } from '../support/needs.js';
import { onEveryStore } from '../support/paid-stores.js';
import { eventually, sleep } from '../support/time.js';

const by = (owner, answer) => ({ owner, fingerprint: 'f', answer });

onEveryStore('idempotency', (place) => {
  test('of many who ask at once, one gets the key, and its answer is final', async () => {
    const open = place();
    const stores = [await open(), await open(), await open()];
    const results = await Promise.all(
      Array.from({ length: 24 }, (_, index) => stores[index % 3].put('id', by(`o${index}`), 60_000)),
    );
    const owner = `o${results.indexOf(undefined)}`;
    expect(results.filter(Boolean)).toEqual(Array(23).fill(by(owner)));
    expect(await stores[0].put('id', by(owner, '{"a": "é"}'), 60_000)).toBeUndefined();
    for (const [record, lifeMs] of [
      [by('other'), 1000],
      [by(owner), 0],
      [by(owner, 'again'), 1000],
    ])
      expect(await stores[1].put('id', record, lifeMs)).toEqual(by(owner, '{"a": "é"}'));
  });

  test('a key is free once it is released or has expired, and an owner who has lost it overwrites nothing', async () => {
    const store = await place()();
    await store.put('id', by('a'), 60_000);
    await store.put('id', by('a'), 0);
    expect(await store.put('id', by('b'), 30)).toBeUndefined();
    await sleep(60);
    expect(await store.put('id', by('c'), 60_000)).toBeUndefined();
    expect([await store.put('id', by('b', 'late'), 1000), await store.put('id', by('b'), 0)]).toEqual([
      by('c'),
      by('c'),
    ]);
    await store.put('id', by('c', ''), 60_000);
    expect(await store.put('id', by('d'), 1000)).toEqual(by('c', ''));
  });
});

test('in memory, large answers are dropped before any key is forgotten', () => {
  const store = new MemoryIdempotencyStore({ maxKeys: 3, maxBytes: 10 });
  for (const id of 'abcd') store.put(id, by(id, '12345'), 60_000);
  expect([...'abcd'].map((id) => store.put(id, by('x'), 1000)?.answer)).toEqual([undefined, '', '12345', '12345']);
});

async function expectPruned(open, count) {
  await (await open()).put('old', by('a', 'x'), 1);
  await sleep(20);
  await (await open()).put('new', by('a'), 60_000);
  await eventually(async () => expect(await count()).toBe(1));
}

test('SQLite removes expired rows', async () => {
  const database = closing(new Database(':memory:'));
  await expectPruned(
    () => SqliteIdempotencyStore.open(database),
    () => database.prepare('SELECT id FROM gatepack_idempotency').all().length,
  );
});

withPostgres('PostgreSQL', () => {
  test('removes expired rows', async () => {
    const [pool, schema] = [newPool(), newSchema()];
    await expectPruned(
      async () => closing(await PostgresIdempotencyStore.open(pool, { schema })),
      async () => (await pool.query(`SELECT id FROM ${schema}.gatepack_idempotency`)).rows.length,
    );
  });
});
