import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import express from 'express';
import { CircuitBreaker, currentOutbound, retry, subscribe } from 'gatepack';
import { loadConfig } from 'gatepack/config';
import { requestContext } from 'gatepack/express';
import { collectMetrics } from 'gatepack/prometheus';
import { Registry } from 'prom-client';
import { expect, onTestFinished, test } from 'vitest';
import { listen } from '../support/http.js';
import { tempFolder } from '../support/needs.js';
import { atOnce, failure, origin } from '../support/origin.js';
import { never, sleep } from '../support/time.js';

test('a refusal says whether the circuit is open, or half-open with its probes taken', async () => {
  let now = 0;
  const breaker = new CircuitBreaker({
    failureThreshold: 1,
    openDurationMs: 1000,
    maxProbes: 1,
    clock: { now: () => now },
  });
  breaker.recordFailure();
  expect((await failure(breaker.execute(never))).state).toBe('open');
  now = 1001;
  void breaker.execute(never);
  expect((await failure(breaker.execute(never))).state).toBe('half-open');
});

test('maxRetries: Infinity goes on until it succeeds, or a signal ends it', async () => {
  const api = await origin(...Array(12).fill(503), 200);
  expect((await api.client({ breaker: false, retry: { ...atOnce, maxRetries: Infinity } }).get('/')).attempts).toBe(13);
  const controller = new AbortController();
  const attempts = (attempt) => {
    if (attempt === 50) controller.abort('stop');
    throw new Error('down');
  };
  expect(await failure(retry(attempts, { ...atOnce, maxRetries: Infinity, signal: controller.signal }))).toBe('stop');
});

test.each([
  [false, 1],
  [true, 2],
])('with ignoreRetryAfter: %s, an hour-long Retry-After gives %i attempts', async (ignoreRetryAfter, attempts) => {
  const api = await origin([503, { 'retry-after': '3600' }], 200);
  expect((await api.client({ throwHttpErrors: false, retry: { ...atOnce, ignoreRetryAfter } }).get('/')).attempts).toBe(
    attempts,
  );
});

test('each request counts its own calls and their time, and a retry is no further call', async () => {
  const api = await origin((req) => sleep(20).then(() => (req.url === '/down' ? 503 : 200)));
  const client = api.client({ breaker: false });
  const app = await listen(
    express().use(requestContext(), async (req, res) => {
      for (const path of req.path.split('/').filter(Boolean)) await client.get(`/${path}`).catch(() => {});
      res.json(currentOutbound());
    }),
  );
  const [none, two] = (await Promise.all([app.get('/'), app.get('/up/down')])).map(({ json }) => json);
  expect([none, two.calls, currentOutbound()]).toEqual([{ calls: 0, durationMs: 0 }, 2, undefined]);
  expect(two.durationMs).toBeGreaterThan(70);
});

test.each([
  [{ maxTtlMs: 10_000 }, 'private, max-age=600, s-maxage=900', 'max-age=10, private'],
  [{ ttlMs: 60_000 }, 'no-cache', 'max-age=60'],
  [{ ttlMs: 60_000 }, 'no-store', 'no-store'],
  [{ maxTtlMs: 10_000, rewriteCacheControl: false }, 'max-age=600', 'max-age=600'],
])('with %j, "%s" is given as "%s"', async (options, sent, given) => {
  const cache = { rewriteCacheControl: true, clock: { now: () => 1e12 }, ...options };
  const client = (await origin([200, { 'cache-control': sent }])).client({ cache });
  for (const _ of ['miss', 'hit']) expect((await client.get('/')).headers['cache-control']).toBe(given);
});

test.each([false, true])('a body that is too large to store is an event, with stream: %s', async (stream) => {
  const seen = [];
  onTestFinished(
    subscribe((event) => event.type === 'client_cache_too_large' && seen.push([event.call.path, event.maxEntryBytes])),
  );
  const api = await origin((req) => [200, { 'cache-control': 'max-age=60' }, req.url.repeat(2)]);
  for (const path of ['/a', '/a-long-one'])
    await (await api.client({ cache: { maxEntryBytes: 10 } }).get(path, { stream })).text();
  expect(seen).toEqual([['/a-long-one', 10]]);
});

test('the metrics give the limit on calls in flight', async () => {
  const registry = new Registry();
  onTestFinished(collectMetrics(registry));
  await (await origin(200)).client({ name: 'pay', maxConcurrent: 7 }).get('/');
  expect(await registry.metrics()).toContain('gatepack_limiter_max_in_flight{name="client:pay"} 7');
});

test("a section of the app's own file can name a folder for the cache", async () => {
  const folder = tempFolder();
  const path = join(folder, 'app.yaml');
  writeFileSync(
    path,
    `port: 80\napi:\n  guards:\n    client: { cache: { folder: ${JSON.stringify(folder)} } }\n  broken: { client: { timeout: 3 } }`,
  );
  const load = (section) => loadConfig(path, { section, env: { GATEPACK_CLIENT_TIMEOUT: '5s' } });
  const { client } = await load('api.guards');
  const api = await origin([200, { 'cache-control': 'max-age=60' }]);
  await api.client(client).get('/');
  expect([(await api.client(client).get('/')).cacheStatus, client.timeoutMs]).toEqual(['HIT', 5000]);
  expect(readdirSync(folder)).toContain('gatepack-cache-v1');
  await expect(load('api.guard')).rejects.toThrow('there is no section api.guard');
  await expect(load('api.broken')).rejects.toThrow('api.broken.client.timeout must be');
});
