// One instance of a small service on PostgreSQL and Redis. It prints its port.
import express from 'express';
import { BreakerRegistry, CachedKeyStore, issueKey } from 'gatepack';
import { apiKeyAuth, circuitBreaker, rateLimit } from 'gatepack/express';
import { PostgresKeyStore } from 'gatepack/postgres';
import { RedisRateLimitStore, shareBreakers } from 'gatepack/redis';
import { Redis } from 'ioredis';
import pg from 'pg';
import { createClient } from 'redis';

const { DATABASE_URL, REDIS_URL, REDIS_CLIENT } = process.env;
const onError = () => {};
const redis =
  REDIS_CLIENT === 'ioredis'
    ? new Redis(REDIS_URL).on('error', onError)
    : await createClient({ url: REDIS_URL }).on('error', onError).connect();
const pool = new pg.Pool({ connectionString: DATABASE_URL });
const keys = new CachedKeyStore(await PostgresKeyStore.open(pool, { onError, lastUsedFlushMs: 50 }), {
  ttlMs: 3_600_000,
});
const registry = new BreakerRegistry({ defaults: { failureThreshold: 2 } });
await shareBreakers(registry, redis, { onError });

const app = express().set('env', 'test');
app.post('/keys', async (_req, res) => res.json(await issueKey(keys, { name: 'fleet', companyId: 'acme' })));
app.use(apiKeyAuth(keys, { onError }));
app.get('/', (_req, res) => res.json({}));
app.get(
  '/limited',
  rateLimit({
    limit: 20,
    windowMs: 86_400_000,
    by: 'key',
    store: new RedisRateLimitStore(redis),
    storeTimeoutMs: 2000,
    onError,
  }),
  (_req, res) => res.json({}),
);
app.get(
  '/guarded/:name/:status',
  circuitBreaker((req) => registry.getOrCreate(req.params.name)),
  (req, res) => res.status(Number(req.params.status)).json({}),
);
const server = app.listen(0, '127.0.0.1', () => console.log(server.address().port));
