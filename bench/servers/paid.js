// A POST with and without idempotency and a quota. Arguments: the form, and the store's URL or folder.
import { join } from 'node:path';
import express from 'express';
import { MemoryIdempotencyStore, MemoryUsageStore } from 'gatepack';
import { idempotency, quota, setTenant, validateInput } from 'gatepack/express';
import { PostgresIdempotencyStore, PostgresUsageStore } from 'gatepack/postgres';
import { RedisIdempotencyStore, RedisUsageStore } from 'gatepack/redis';
import { SqliteIdempotencyStore, SqliteUsageStore } from 'gatepack/sqlite';
import { Redis } from 'ioredis';
import pg from 'pg';
import { compete, listen } from '../support/processes.js';

const [form, place] = process.argv.slice(2);
const newPool = (options) => new pg.Pool({ connectionString: place, max: 10, options });
const open = (classes, source) => Promise.all(classes.map((kind) => kind.open(source)));
const guards = ([answers, usage]) => [
  idempotency({ store: answers }),
  quota({ limit: 1e9, period: 'month', store: usage, onStoreError: 'deny' }),
];

/** Three statements for each request: claim the key, count the call, and store the answer. */
async function byHand(prepares) {
  const pool = newPool(`-c search_path=${form}`);
  const run = (name, text, values) => pool.query({ name: prepares ? name : undefined, text, values });
  await pool.query(`
    CREATE SCHEMA ${form};
    CREATE TABLE answers (id text PRIMARY KEY, body text);
    CREATE TABLE counts (company text PRIMARY KEY, used bigint NOT NULL)`);
  const count =
    'INSERT INTO counts VALUES ($1, 1) ON CONFLICT (company) DO UPDATE SET used = counts.used + 1 RETURNING used';
  return async (req, res, next) => {
    const id = req.get('Idempotency-Key');
    await run('claim', 'INSERT INTO answers VALUES ($1) ON CONFLICT DO NOTHING', [id]);
    await run('count', count, [req.get('Company')]);
    const json = res.json.bind(res);
    res.json = (body) =>
      run('store', 'UPDATE answers SET body = $2 WHERE id = $1', [id, JSON.stringify(body)]).then(() => json(body));
    next();
  };
}

const FORMS = {
  bare: async () => [],
  memory: async () => guards([new MemoryIdempotencyStore(), new MemoryUsageStore()]),
  sqlite: async () => guards(await open([SqliteIdempotencyStore, SqliteUsageStore], join(place, 'bench.db'))),
  postgres: async () => guards(await open([PostgresIdempotencyStore, PostgresUsageStore], newPool())),
  redis: async (redis = new Redis(place)) => guards([new RedisIdempotencyStore(redis), new RedisUsageStore(redis)]),
  hand: async () => [await byHand(false)],
  prepared: async () => [await byHand(true)],
};

const signIn = (req, _res, next) => {
  setTenant(req, { companyId: req.get('Company') });
  next();
};
const app = express().post('/orders', signIn, validateInput(), await FORMS[form](), (_req, res) => {
  res.status(201).json({ id: 1 });
});
compete({ port: (await listen(app)).address().port });
