// Compiled, not run, in a project outside the checkout: what a user writes must type-check, and slips must not.
import express from 'express';
import { BreakerRegistry, CachedKeyStore, CircuitBreaker, issueKey, type KeyStore, MemoryKeyStore } from 'gatepack';
import { createClient, HttpStatusError } from 'gatepack/client';
import { loadConfig } from 'gatepack/config';
import { apiKeyAuth, getQuery, getTenant, rateLimit, validateInput } from 'gatepack/express';
import { PostgresKeyStore } from 'gatepack/postgres';
import { collectMetrics } from 'gatepack/prometheus';
import { RedisCacheStore, RedisRateLimitStore, shareBreakers } from 'gatepack/redis';
import { SqliteKeyStore } from 'gatepack/sqlite';
import { Redis } from 'ioredis';
import Database from 'libsql';
import pg from 'pg';
import { register } from 'prom-client';
import { createClient as createRedis } from 'redis';
import { ProxyAgent } from 'undici';
import { z } from 'zod';

const config = await loadConfig();
const stores: KeyStore[] = [
  new MemoryKeyStore(),
  await SqliteKeyStore.open(new Database('keys.db')),
  new CachedKeyStore(await PostgresKeyStore.open(new pg.Pool())),
];
await issueKey(stores[0], { name: 'ci', companyId: 'acme' });
await shareBreakers(new BreakerRegistry(), createRedis());
collectMetrics(register);

const querySchema = z.object({ page: z.number() });
const app = express().use(apiKeyAuth(new CachedKeyStore({ findByHash: async () => ({ companyId: 1 }) })));
app.use(validateInput(config.validation));
if (config.rateLimit) app.use(rateLimit({ ...config.rateLimit, store: new RedisRateLimitStore(new Redis()) }));
app.get('/:id', validateInput({ querySchema }), (req, res) => {
  const typed: [string, number, string | undefined] = [
    req.params.id,
    getQuery(req, querySchema).page,
    req.tenant?.companyId,
  ];
  // @ts-expect-error A tenant is read-only.
  getTenant(req).companyId = 'other';
  res.json(typed);
});

const client = createClient({
  ...config.clients.payments,
  dispatcher: new ProxyAgent('http://proxy'),
  cache: { store: new RedisCacheStore(new Redis()) },
});
const asFetch: typeof fetch = client.fetch;
const page: number = (await client.get('/', { schema: querySchema })).data.page;
const count: number | 'none' = await new CircuitBreaker(config.breakers.a).execute(async () => page, {
  fallback: () => 'none' as const,
});
await asFetch(`/${count}`).catch(
  (error) => error instanceof HttpStatusError && error.response.headers['retry-after']?.length,
);
// @ts-expect-error Units are in the names.
createClient({ timeout: 5 });
