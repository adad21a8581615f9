// The PostgreSQL stores on a pool that the app fills, or has wrapped.

import express from 'express';
import { CachedKeyStore, issueKey } from 'gatepack';
import { idempotency } from 'gatepack/express';
import { PostgresIdempotencyStore, PostgresKeyStore } from 'gatepack/postgres';
import { expect, test, vi } from 'vitest';
import { recordFaults } from '../support/faults.js';
import { listen } from '../support/http.js';
import { closing, newPool, newSchema, withPostgres } from '../support/needs.js';
import { deferred, eventually, sleep } from '../support/time.js';

const only = (object, ...methods) => Object.fromEntries(methods.map((name) => [name, object[name].bind(object)]));
const wrap = (pool) => only(pool, 'query', 'connect', 'on', 'off');
const wrapDeeply = (pool) => ({
  ...wrap(pool),
  connect: async () => only(await pool.connect(), 'query', 'release', 'on', 'off'),
});

withPostgres('on PostgreSQL', () => {
  test.each([
    ['a pool', (pool) => pool],
    ['a wrapper', wrap],
  ])('a key stays taken, and its answer is stored, while the app fills %s', async (_name, given) => {
    const [schema, full, goOn] = [newSchema(), newPool({ max: 1 }), deferred()];
    const handler = vi.fn((_req, res) => goOn.promise.then(() => res.json(1)));
    const start = async (pool) => {
      const store = closing(await PostgresIdempotencyStore.open(pool, { schema }));
      const app = await listen(express().post('/', idempotency({ store, leaseMs: 1200, by: () => 'a' }), handler));
      return () => app.post(undefined, { 'idempotency-key': 'k' });
    };
    const [first, second] = [await start(given(full)), await start(newPool())];
    const answer = first();
    await eventually(() => expect(handler).toHaveBeenCalled());
    const taken = await full.connect();
    await sleep(1500);
    const busy = await Promise.race([second(), sleep(5000, {}, { ref: false })]);
    goOn.resolve();
    const statuses = [busy.status, (await answer).status, (await second()).headers['idempotent-replayed']];
    taken.release();
    expect([statuses, handler.mock.calls.length]).toEqual([[409, 200, 'true'], 1]);
  });

  test('an answer is stored although the app fills the pool just after giving it', async () => {
    const pool = newPool({ max: 2 });
    const store = closing(await PostgresIdempotencyStore.open(pool, { schema: newSchema() }));
    const record = { owner: 'a', fingerprint: 'f' };
    await store.put('k', record, 60_000);
    await eventually(() => expect([pool.waitingCount, pool.idleCount]).toEqual([0, pool.totalCount]));
    const storing = store.put('k', { ...record, answer: 'done' }, 60_000, true);
    const taken = await Promise.all([pool.connect(), pool.connect()]);
    const result = await Promise.race([storing, sleep(3000, 'waiting', { ref: false })]);
    for (const client of taken) client.release();
    expect([result, (await store.put('k', { ...record, owner: 'b' }, 1)).answer]).toEqual([undefined, 'done']);
  });

  test('through a wrapper the key cache hits, and hears of changes', async () => {
    const [schema, pool, faults] = [newSchema(), newPool(), recordFaults()];
    const store = closing(new CachedKeyStore(await PostgresKeyStore.open(wrap(pool), { schema })));
    const { hash, id } = (await issueKey(store, { name: 'a', companyId: 'acme' })).record;
    await eventually(async () => expect((await store.findByHash(hash)) && store.findByHash(hash).id).toBe(id));
    await pool.query(`DELETE FROM ${schema}.gatepack_keys`);
    await eventually(async () => expect(await store.findByHash(hash)).toBeUndefined());
    expect(faults).toEqual([]);
  });

  test('a wrapper that hides its clients too is refused or warned of, with the remedy', async () => {
    const [schema, pool, faults] = [newSchema(), wrapDeeply(newPool()), recordFaults()];
    const open = async (options) =>
      new CachedKeyStore(closing(await PostgresKeyStore.open(pool, { schema, ...options })));
    await expect(open()).rejects.toThrow('listen: false');
    await open({ listen: false });
    closing(await PostgresIdempotencyStore.open(pool, { schema }));
    expect(faults.map(({ code }) => code)).toEqual(['pool_wrapped']);
  });
});
