// The PostgreSQL stores prepare their busy statements where that is safe, and work all the same where it is not.
import { PostgresIdempotencyStore, PostgresUsageStore } from 'gatepack/postgres';
import { expect, test } from 'vitest';
import { closing, newPool, newSchema, withPostgres } from '../support/needs.js';

const now = Date.now();
const counter = { name: 'calls', caller: 'acme', companyId: 'acme', start: now, end: now + 3_600_000 };
const entries = [{ keyId: '', amount: 1, limit: undefined }];

/** Both stores on a pool of one connection. `request` gives what had been used before it, and who holds its key. */
async function setUp(onConnect = () => {}) {
  const [schema, pool] = [newSchema(), newPool({ max: 1 }).on('connect', onConnect)];
  const usage = closing(await PostgresUsageStore.open(pool, { schema }));
  const answers = closing(await PostgresIdempotencyStore.open(pool, { schema }));
  let sequence = 0;
  const request = async () => {
    const { before } = await usage.charge({ counter, entries, now, writer: 'w', sequence: ++sequence });
    await answers.put(`k${sequence}`, { owner: 'first', fingerprint: 'f' }, 60_000);
    return [before, (await answers.put(`k${sequence}`, { owner: 'second', fingerprint: 'f' }, 60_000)).owner];
  };
  const countPrepared = async () => (await pool.query('SELECT FROM pg_prepared_statements')).rowCount;
  return { pool, request, countPrepared };
}

/** Replaces the `query` of the pool's one connection, as a logger or a tracer does. */
const rewriting = (rewrite) => async (pool) => {
  const client = await pool.connect();
  const query = client.query.bind(client);
  let calls = 0;
  client.query = (statement, ...rest) => query(rewrite(statement, ++calls), ...rest);
  client.release();
};

withPostgres('on PostgreSQL', () => {
  test('a direct connection keeps a few plans, however many requests come', async () => {
    const { request, countPrepared } = await setUp();
    for (let used = 0; used < 8; used++) expect(await request()).toEqual([used, 'first']);
    expect(await countPrepared()).toBe(3);
  });

  // A pooler's ids are any four bytes.
  test.each([1, -5, 2 ** 32 - 1])('nothing is prepared behind a pooler that gives the process id %i', async (id) => {
    const { request, countPrepared } = await setUp((client) => Object.assign(client, { processID: id }));
    expect([await request(), await countPrepared()]).toEqual([[0, 'first'], 0]);
  });

  test.each([
    ['runs DISCARD ALL', (pool) => pool.query('DISCARD ALL')],
    ['reads each statement as text', rewriting((text) => text.trim())],
    ['adds a comment to the text', rewriting((text, call) => `${text} /* ${call} */`)],
    [
      'adds a comment to either form',
      rewriting((given, call) => (given.text ? { ...given, text: `${given.text} /* ${call} */` } : given)),
    ],
  ])('each write is applied once when the app %s', async (_name, interfere) => {
    const { pool, request } = await setUp();
    await request();
    await interfere(pool);
    expect([await request(), await request()].flat()).toEqual([1, 'first', 2, 'first']);
  });
});
