// What the app's own middlewares, and its streams, do around the pack's.
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { CircuitBreaker, MemoryUsageStore } from 'gatepack';
import { expect, test, vi } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { head, listen } from '../support/http.js';
import { apiOf, jsonBody } from '../support/openapi.js';
import { deferred, sleep } from '../support/time.js';

const KEY = { 'idempotency-key': 'k' };

onEveryFramework((pack) => {
  const { serve, isKoa, quota, idempotency, circuitBreaker } = pack;

  test('a stream that is piped after the client has left does not hold up flush', async () => {
    const [calls, begun] = [quota({ limit: 9, period: 'month' }), deferred()];
    const app = await serve([calls], async ({ res }) => {
      await once(res, 'close', begun.resolve());
      return Readable.from(['a', 'b']);
    });
    const socket = await app.connect();
    socket.write(head('GET /'));
    await begun.promise;
    socket.destroy();
    expect(await calls.flush({ timeoutMs: 2000 })).toBe(true);
  });

  test('a stream that waits its turn on a pipelined connection is over when the client leaves', async () => {
    const [calls, single, piped] = [quota({ limit: 9, period: 'month' }), idempotency(), deferred()];
    const app = await serve([single, calls], ({ req, res }) => {
      if (req.url === '/first') return once(res, 'close');
      return Readable.from(['a'.repeat(100_000), 'b']).once('pause', piped.resolve);
    });
    const socket = await app.connect();
    socket.write(head('GET /first') + head('POST /', { ...KEY, 'content-length': 0 }));
    await piped.promise;
    socket.destroy();
    expect(await Promise.all([calls, single].map((each) => each.flush({ timeoutMs: 2000 })))).toEqual([true, true]);
  });

  test('an error that the app answers counts the same with a key as with none', async () => {
    const tallies = [];
    for (const headers of [{}, KEY]) {
      const breaker = new CircuitBreaker();
      const fail = pack.handler(() => Promise.reject(new Error('Down.')));
      const app = new pack.Framework().use(circuitBreaker(breaker));
      if (isKoa) app.use((ctx, next) => next().catch(() => Object.assign(ctx, { body: 'stale' })));
      app.use(idempotency());
      if (isKoa) app.use(fail);
      else app.post('/', fail).use((_error, _req, res, _next) => res.send('stale'));
      const { post } = await listen(isKoa ? app.callback() : app);
      expect((await post(undefined, headers)).text).toBe('stale');
      tallies.push([breaker.counts.totalSuccesses, breaker.counts.totalFailures]);
    }
    expect(tallies[1]).toEqual(tallies[0]);
  });

  test.runIf(isKoa)('a middleware above that left the first answer alone cannot change the replay', async () => {
    const envelope = async (ctx, next) => {
      await next();
      if (!ctx.state.isBare) ctx.body = { data: ctx.body };
    };
    const handler = vi.fn(({ request }) => Object.assign(request.state, { isBare: true }) && { id: 1 });
    const app = await serve([envelope, idempotency()], handler);
    const [first, replay] = [await app.post(undefined, KEY), await app.post(undefined, KEY)];
    expect([first.json, replay.json, handler.mock.calls.length]).toEqual([{ id: 1 }, { id: 1 }, 1]);
  });

  test.runIf(isKoa)('an answer that a compressor hid from the response check passes as a replay too', async () => {
    const api = await apiOf({ '/': { post: { responses: { 200: jsonBody({ required: ['id'] }) } } } });
    const zip = async (ctx, next) => {
      await next();
      ctx.body = gzipSync(JSON.stringify(ctx.body));
      ctx.set('Content-Encoding', 'gzip');
    };
    const app = await serve([zip, pack.validateOpenApi(api, { responses: 'reject' }), idempotency()], () => ({}));
    const post = () => fetch(app.url, { method: 'POST', headers: KEY }).then((answer) => answer.json());
    expect([await post(), await post()]).toEqual([{}, {}]);
  });

  test.runIf(isKoa)('a replay keeps a type that a middleware above had set beforehand', async () => {
    const typed = pack.step(({ request }) => Object.assign(request, { type: 'json' }));
    const app = await serve([typed, idempotency()], () => ({ id: 1 }));
    await app.post(undefined, KEY);
    expect((await app.post(undefined, KEY)).headers['content-type']).toBe('application/json; charset=utf-8');
  });

  test('an answer to HEAD that waits for the store is given no length of its own', async () => {
    const memory = new MemoryUsageStore();
    const store = { list: () => memory.list(), charge: (...args) => sleep(1).then(() => memory.charge(...args)) };
    const app = await serve([quota({ limit: 9, period: 'month', store })], ({ request, res }) => {
      pack.setCost(request, 2);
      if (isKoa) return Readable.from(['abc']);
      return new Promise(() => res.end());
    });
    const { status, headers } = await app.send({ method: 'HEAD' });
    expect([status, headers['content-length']]).toEqual([200, undefined]);
  });
});
