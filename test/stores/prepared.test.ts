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
  const prepared = async () =>
    (await pool.query('SELECT name FROM pg_prepared_statements ORDER BY name')).rows.map(
      ({ name }) => name.split('_')[1],
    );
  return { pool, schema, request, prepared };
}

/** Ways in which a logger or a tracer replaces a connection's `query`. Each is given the original. */
let calls = 0;
const WRAPPERS = {
  'reads each statement as text':
    (query) =>
    (text, ...rest) =>
      query(text.trim(), ...rest),
  'gives values a default':
    (query) =>
    (text, values = [], ...rest) =>
      query(text, values, ...rest),
  'puts the text in an object': (query) => (text, values, callback) => query({ text, values }, callback),
  'adds a comment to the text':
    (query) =>
    (text, ...rest) =>
      query(`${text} /* ${++calls} */`, ...rest),
  'adds a comment to either form':
    (query) =>
    (given, ...rest) =>
      query(given.text ? { ...given, text: `${given.text} /* ${++calls} */` } : given, ...rest),
  'fails after a statement that was no text':
    (query) =>
    (given, ...rest) =>
      given.text ? query(given, ...rest).then(() => Promise.reject(new Error('Not text.'))) : query(given, ...rest),
};
const wrap = (client, wrapper) => Object.assign(client, { query: wrapper(client.query.bind(client)) });

withPostgres('on PostgreSQL', () => {
  test('a direct connection keeps the plans of its writes, and of no read', async () => {
    const { request, prepared } = await setUp();
    for (let used = 0; used < 8; used++) expect(await request()).toEqual([used, 'first']);
    expect(await prepared()).toEqual(['idempotency', 'probe', 'usage']);
  });

  // A pooler's ids are any four bytes.
  test.each([1, -5, 2 ** 32 - 1])('nothing is prepared behind a pooler that gives the process id %i', async (id) => {
    const { request, prepared } = await setUp((client) => Object.assign(client, { processID: id }));
    expect([await request(), await prepared()]).toEqual([[0, 'first'], []]);
  });

  test.each(Object.entries(WRAPPERS))('each write is applied once through a query that %s', async (_name, wrapper) => {
    const early = await setUp((client) => wrap(client, wrapper));
    expect([await early.request(), await early.request()].flat()).toEqual([0, 'first', 1, 'first']);

    const late = await setUp();
    await late.request();
    wrap(await late.pool.connect(), wrapper).release();
    expect([await late.request(), await late.request()].flat()).toEqual([1, 'first', 2, 'first']);
  });

  test('each write is applied once after the app has run DISCARD ALL', async () => {
    const { pool, request } = await setUp();
    await request();
    await pool.query('DISCARD ALL');
    expect([await request(), await request()].flat()).toEqual([1, 'first', 2, 'first']);
  });

  test("a failure that is not a name's doing is passed on, and the plans stay in use", async () => {
    const { pool, schema, request, prepared } = await setUp();
    await pool.query(`ALTER TABLE ${schema}.gatepack_usage ADD CONSTRAINT nothing CHECK (used = 0)`);
    await expect(request()).rejects.toMatchObject({ code: '23514' });
    await pool.query(`ALTER TABLE ${schema}.gatepack_usage DROP CONSTRAINT nothing`);
    await request();
    expect(await prepared()).toContain('idempotency');
  });
});
