import { hashKey, MemoryRateLimitStore } from 'gatepack';
import { expect, test, vi } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { head, verdict } from '../support/http.js';
import { deferred, eventually, fakeClock, never, sleep } from '../support/time.js';

/** The first letter of a key is its company. */
const ROWS = new Map(
  ['a', 'a1', 'a2', 'b', 'b1', 'c', 'd'].map((key) => [hashKey(key), { id: key, companyId: key[0] }]),
);

onEveryFramework(({ serve, apiKeyAuth, rateLimit, concurrencyLimit }) => {
  const auth = apiKeyAuth({ findByHash: (hash) => ROWS.get(hash) }, { optional: true });
  const as = (key) => ({ 'x-api-key': key });
  const statuses = async (app, keys) => {
    const seen = [];
    for (const key of keys) seen.push((await app.get('/', as(key))).status);
    return seen;
  };

  test('past the limit is a 429, and a caller who waits for Retry-After gets in', async () => {
    const clock = fakeClock();
    const store = new MemoryRateLimitStore({ clock });
    const app = await serve([auth, rateLimit({ limit: 3, windowMs: 60_000, burst: 2, store })]);
    const { headers } = await app.get('/', as('a1'));
    expect(headers).toMatchObject({ 'ratelimit-policy': '"default";q=3;w=60', ratelimit: '"default";r=1;t=20' });
    expect(headers['x-ratelimit-limit']).toBeUndefined();
    await app.get('/', as('a1'));
    clock.advance(5000);
    const refused = await app.get('/', as('a1'));
    expect(verdict(refused)).toEqual([429, 'rate_limited']);
    expect(refused.headers).toMatchObject({ 'retry-after': '15', ratelimit: '"default";r=0;t=15' });
    clock.advance(15_000);
    expect(await statuses(app, ['a1', 'a1'])).toEqual([200, 429]);
  });

  test.each([
    ['company', undefined, [200, 429, 200, 200, 429]],
    ['key', 'key', [200, 200, 200, 200, 429]],
    ['a function', ({ headers }) => headers['x-api-key']?.[1], [200, 200, 429, 200, 429]],
  ])('requests count by %s, and by address when there is no caller', async (_, by, expected) => {
    const app = await serve([auth, rateLimit({ limit: 1, windowMs: 30 * 86_400_000, by })]);
    expect(await statuses(app, ['a1', 'a2', 'b1', undefined, undefined])).toEqual(expected);
    expect(Number((await app.get()).headers['retry-after'])).toBeGreaterThan(29 * 86_400);
  });

  test('plans set the limit, and requests can have a cost', async () => {
    const plans = { a: 2, b: Infinity, c: 0, d: undefined };
    const cost = ({ path }) => Number(path.slice(1) || 1);
    const app = await serve([
      auth,
      rateLimit({ limit: async (tenant) => plans[tenant.companyId], windowMs: 60_000, cost }),
    ]);
    const tooDear = await app.get('/3', as('a'));
    expect([tooDear.status, tooDear.headers['retry-after']]).toEqual([429, undefined]);
    expect((await app.get('/2', as('a'))).status).toBe(200);
    expect((await app.get('/-1', as('a'))).status).toBe(500);
    expect(await statuses(app, 'abbbcd')).toEqual([429, 200, 200, 200, 429, 500]);
  });

  test('stacked limits each have their item, and the legacy fields show the tighter', async () => {
    const shared = { store: new MemoryRateLimitStore({ clock: fakeClock() }), headers: 'both' };
    const limits = [
      rateLimit({ limit: 5, windowMs: 500, ...shared }),
      rateLimit({ limit: 100, windowMs: 3_600_000, ...shared }),
    ];
    expect((await (await serve(limits)).get()).headers).toMatchObject({
      'ratelimit-policy': '"default";q=10;w=1, "100-per-3600s";q=100;w=3600',
      ratelimit: '"default";r=4;t=1, "100-per-3600s";r=99;t=36',
      'x-ratelimit-limit': '5',
      'x-ratelimit-remaining': '4',
    });
  });

  test.each([
    [undefined, [200, 429, 429, 429, 429, 429, 429]],
    ['allow', Array(7).fill(200)],
    ['deny', Array(7).fill(503)],
  ])(
    'when the store fails or stalls, onStoreError %s decides, and each time is reported',
    async (onStoreError, expected) => {
      for (const take of [vi.fn(never), vi.fn(() => Promise.reject(new Error('down')))]) {
        const onError = vi.fn();
        const app = await serve([
          rateLimit({ limit: 1, windowMs: 60_000, store: { take }, storeTimeoutMs: 5, onStoreError, onError }),
        ]);
        expect(await statuses(app, 'aaaaaaa')).toEqual(expected);
        expect(onError).toHaveBeenCalledTimes(7);
        expect(take.mock.calls.length).toBeLessThan(7);
      }
    },
  );

  async function busy(options) {
    const running = [];
    const app = await serve([auth, concurrencyLimit(options)], () => running[running.push(deferred()) - 1].promise);
    const hold = async (key) => {
      const before = running.length;
      const answer = app.get('/', as(key));
      answer.catch(() => {});
      await eventually(() => expect(running.length).toBe(before + 1));
      return { answer };
    };
    return { app, running, hold };
  }

  test('a tenant over its share gets 429, and a full service 503', async () => {
    const { app, hold } = await busy({ max: 2, maxPerTenant: 1 });
    await hold('a1');
    expect(verdict(await app.get('/', as('a2')))).toEqual([429, 'too_many_concurrent']);
    await hold('b');
    expect(await app.get('/', as('c'))).toMatchObject({
      status: 503,
      json: { code: 'overloaded' },
      headers: { 'retry-after': '1' },
    });
  });

  test('the slot comes back after an answer, a throw, and a client that leaves, pipelined or not', async () => {
    const { app, running, hold } = await busy({ max: 2 });
    for (const end of ['resolve', 'reject', 'resolve']) {
      const { answer } = await hold('a');
      running.at(-1)[end](new Error('boom'));
      await answer;
    }
    const socket = await app.connect();
    socket.write(head('GET /').repeat(2));
    await eventually(() => expect(running).toHaveLength(5));
    socket.destroy();
    await eventually(async () =>
      expect(await new Promise((resolve) => app.server.getConnections((_, count) => resolve(count)))).toBeLessThan(2),
    );
    await hold('a');
    await hold('a');
  });

  test('a waiter gets the next slot, times out, or leaves without running', async () => {
    const { app, running, hold } = await busy({ max: 1, maxQueue: 2, queueTimeoutMs: 800 });
    await hold('a');
    expect(verdict(await app.get('/', as('b')))).toEqual([503, 'queue_timeout']);
    const leaver = await app.connect();
    leaver.write(head('GET /'));
    await sleep(20);
    leaver.destroy();
    const waiter = app.get('/', as('c'));
    await sleep(20);
    running[0].resolve();
    await eventually(() => running[1].resolve({ served: 'c' }));
    expect((await waiter).json).toEqual({ served: 'c' });
    expect(running).toHaveLength(2);
  });

  test('a request under a small quota does not reset a large one', async () => {
    const app = await serve([
      rateLimit({ limit: (_tenant, { path }) => (path === '/export' ? 1 : 2), windowMs: 3_600_000 }),
    ]);
    const seen = [];
    for (const path of ['/', '/', '/export', '/export', '/']) seen.push((await app.get(path)).status);
    expect(seen).toEqual([200, 200, 200, 429, 429]);
  });
});
