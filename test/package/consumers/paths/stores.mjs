import { deepStrictEqual } from 'node:assert';
import { CachedKeyStore, issueKey, MemoryKeyStore } from 'gatepack';
import { serve } from './support.mjs';

const [driver, url] = process.argv.slice(2);

async function sqlite() {
  const { SqliteKeyStore, SqliteUsageStore, SqliteIdempotencyStore } = await import('gatepack/sqlite');
  const [keys, usage, answers] = [
    await SqliteKeyStore.open('app.db'),
    await SqliteUsageStore.open('app.db'),
    await SqliteIdempotencyStore.open('app.db'),
  ];
  return { keys, usage, answers, close: () => Promise.all([keys.close(), usage.close(), answers.close()]) };
}

async function postgres() {
  const { PostgresKeyStore, PostgresUsageStore, PostgresIdempotencyStore } = await import('gatepack/postgres');
  const pool = new (await import('pg')).default.Pool({ connectionString: url });
  const [keys, usage, answers] = [
    await PostgresKeyStore.open(pool),
    await PostgresUsageStore.open(pool),
    await PostgresIdempotencyStore.open(pool),
  ];
  const close = () => Promise.all([keys.close(), usage.close(), answers.close()]).then(() => pool.end());
  return { keys: new CachedKeyStore(keys), usage, answers, close };
}

async function redis(client) {
  const pack = await import('gatepack/redis');
  const { BreakerRegistry } = await import('gatepack');
  const options = { prefix: `${driver}:` };
  const sharing = await pack.shareBreakers(new BreakerRegistry(), client, options);
  deepStrictEqual(sharing.online, true);
  return {
    keys: new MemoryKeyStore(),
    usage: new pack.RedisUsageStore(client, options),
    answers: new pack.RedisIdempotencyStore(client, options),
    rates: new pack.RedisRateLimitStore(client, options),
    cache: new pack.RedisCacheStore(client, options),
    close: () => sharing.close().then(() => client.quit()),
  };
}

const DRIVERS = {
  sqlite,
  pg: postgres,
  ioredis: async () => redis(new (await import('ioredis')).Redis(url)),
  redis: async () => redis(await (await import('redis')).createClient({ url }).connect()),
};
const { keys, usage, answers, rates, cache, close } = await DRIVERS[driver]();

const { default: express } = await import('express');
const { apiKeyAuth, idempotency, quota, rateLimit, validateInput } = await import('gatepack/express');
const billing = quota({ limit: 10, period: 'month', store: usage });
const limit = rateLimit({ limit: 2, windowMs: 3_600_000, store: rates });
let orders = 0;
const app = express()
  .get('/', (_req, res) => res.set('cache-control', 'max-age=60').end())
  .use(apiKeyAuth(keys), limit, validateInput(), idempotency({ store: answers }), billing)
  .post('/', (_req, res) => res.status(201).json({ order: ++orders }));
const { url: address } = await serve(app);

const { key } = await issueKey(keys, { name: 'ci', companyId: 'acme' });
const statuses = [];
for (const apiKey of ['unknown', key, key, key]) {
  const headers = { 'x-api-key': apiKey, 'idempotency-key': 'first', 'content-type': 'application/json' };
  const response = await fetch(address, { method: 'POST', headers, body: '{}' });
  await response.text();
  statuses.push(response.status);
}
await billing.flush();
deepStrictEqual([statuses, orders, (await usage.list()).map(({ used }) => used)], [[401, 201, 201, 429], 1, [1]]);

if (cache) {
  const client = (await import('gatepack/client')).createClient({ baseUrl: address, cache: { store: cache } });
  deepStrictEqual([(await client.get('/')).cacheStatus, (await client.get('/')).cacheStatus], ['MISS', 'HIT']);
  await client.close();
}
await close();
