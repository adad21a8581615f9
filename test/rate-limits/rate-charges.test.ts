import { MemoryRateLimitStore } from 'gatepack';
import { RedisRateLimitStore } from 'gatepack/redis';
import { describe, expect, test, vi } from 'vitest';
import { recordFaults } from '../support/faults.js';
import { onEveryFramework } from '../support/frameworks.js';
import { REDIS_CLIENTS, uniqueName, withRedis } from '../support/needs.js';
import { deferred, eventually, fakeClock, sleep } from '../support/time.js';

const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];

async function statuses(app, ...paths) {
  const seen = [];
  for (const path of paths) seen.push((await app.get(path)).status);
  return seen;
}

onEveryFramework(({ serve, step, rateLimit, concurrencyLimit, setTenant }) => {
  const login = ({ req, status }) => void status(req.url === '/right' ? 200 : 401);
  const failures = { limit: 3, windowMs: HOUR, charge: (status) => status >= 400 };

  function onStore(open) {
    test('a request that a later limit refuses is given back to the earlier one', async () => {
      const store = await open();
      const app = await serve([
        rateLimit({ limit: 10, windowMs: DAY, store }),
        rateLimit({ limit: 2, windowMs: MINUTE, store }),
      ]);
      expect(await statuses(app, ...Array(11).fill('/'))).toEqual([200, 200, ...Array(9).fill(429)]);
      expect((await app.get()).headers.ratelimit).toMatch(/^"default";r=8;t=\d+, "2-per-60s";r=0/);
    });

    test('with charge, only failures count, and concurrent guesses get no more than the limit', async () => {
      const guessed = vi.fn((context) => sleep(20).then(() => login(context)));
      const app = await serve([rateLimit({ ...failures, store: await open() })], guessed);
      expect(await statuses(app, ...Array(5).fill('/right'))).toEqual(Array(5).fill(200));
      await Promise.all(Array.from({ length: 20 }, () => app.get('/wrong')));
      expect(guessed).toHaveBeenCalledTimes(5 + 3);
      expect(await statuses(app, '/right')).toEqual([429]);
    });

    test('a good login resets the count, though the request has gained a tenant', async () => {
      const limiter = rateLimit({ ...failures, store: await open() });
      const app = await serve([limiter], async (context) => {
        if (context.req.url === '/right')
          await limiter.reset(setTenant(context.request, { companyId: 'a' }) && context.request);
        return login(context);
      });
      const guesses = ['/', '/', '/right', '/', '/', '/', '/'];
      expect(await statuses(app, ...guesses)).toEqual([401, 401, 200, 401, 401, 401, 429]);
    });

    test('good requests that came together lock nobody out', async () => {
      const gate = deferred();
      const limiter = rateLimit({ ...failures, blockMs: HOUR, headers: 'both', store: await open() });
      const app = await serve([limiter], () => gate.promise);
      // Those that are admitted are held until both of the others have been refused.
      let answered = 0;
      const together = await Promise.all(
        Array.from({ length: 5 }, () => app.get().finally(() => ++answered === 2 && gate.resolve())),
      );
      expect(together.map(({ status }) => status)).toContain(429);
      expect(await app.get()).toMatchObject({
        status: 200,
        headers: { ratelimit: '"default";r=3;t=0', 'x-ratelimit-remaining': '3' },
      });
    });

    test('blockMs locks a caller out for longer than the window, until a reset from any request', async () => {
      const limiter = rateLimit({
        limit: 1,
        windowMs: 200,
        blockMs: HOUR,
        store: await open(),
        skip: { paths: ['/unlock'] },
      });
      const app = await serve([limiter], ({ req, request }) => (req.url === '/unlock' ? limiter.reset(request) : {}));
      await Promise.all([app.get(), app.get(), app.get()]);
      await sleep(250);
      const locked = await app.get();
      expect([locked.status, Number(locked.headers['retry-after']) > 3590]).toEqual([429, true]);
      expect(await statuses(app, '/unlock', '/')).toEqual([200, 200]);
    });
  }
  describe('in memory', () => onStore(() => new MemoryRateLimitStore()));
  withRedis('on Redis', () =>
    onStore(async () => new RedisRateLimitStore(await REDIS_CLIENTS.ioredis(), { prefix: uniqueName() })),
  );

  test('a limiter that a request meets twice counts it once', async () => {
    const [rate, slots] = [rateLimit({ limit: 2, windowMs: HOUR }), concurrencyLimit({ max: 1 })];
    const app = await serve([rate, slots, step(({ request }) => setTenant(request, { companyId: 'a' })), rate, slots]);
    expect((await app.get()).headers.ratelimit).toBe('"default";r=1;t=1800');
    expect(await statuses(app, '/', '/')).toEqual([200, 429]);
  });

  test('a request that a concurrency limit refuses is given back too', async () => {
    const [started, done] = [deferred(), deferred()];
    const app = await serve(
      [rateLimit({ limit: 2, windowMs: HOUR }), concurrencyLimit({ max: 1 })],
      () => started.resolve() ?? done.promise,
    );
    const first = app.get();
    await started.promise;
    expect(await statuses(app, '/', '/')).toEqual([503, 503]);
    done.resolve();
    await first;
    expect(await statuses(app, '/', '/')).toEqual([200, 429]);
  });

  test('a guess whose client leaves still counts', async () => {
    const seen = [];
    const app = await serve([
      rateLimit({ ...failures, limit: 1 }),
      step(({ req }) => new Promise(() => seen.push(req))),
    ]);
    const socket = await app.connect();
    socket.write('GET / HTTP/1.1\r\nHost: a\r\n\r\n');
    await eventually(() => expect(seen).toHaveLength(1));
    socket.destroy();
    await eventually(() => expect(seen[0].socket.destroyed).toBe(true));
    expect(await statuses(app, '/')).toEqual([429]);
  });

  test('a charge option that gives no answer is reported, and the request counts', async () => {
    const faults = recordFaults();
    const app = await serve([rateLimit({ limit: 1, windowMs: HOUR, charge() {} })]);
    expect([await statuses(app, '/', '/'), faults.length]).toEqual([[200, 429], 1]);
  });

  test('t is the time until the next request may come, before a 429 and on it', async () => {
    const app = await serve([
      rateLimit({ limit: 60, windowMs: HOUR, store: new MemoryRateLimitStore({ clock: fakeClock() }) }),
    ]);
    await statuses(app, ...Array(59).fill('/'));
    const [last, refused] = [await app.get(), await app.get()];
    expect([last.status, refused.status]).toEqual([200, 429]);
    expect([last.headers.ratelimit, refused.headers.ratelimit]).toEqual(Array(2).fill('"default";r=0;t=60'));
  });

  test('a store that has only take still limits, and says what it cannot do', async () => {
    const memory = new MemoryRateLimitStore();
    const store = { take: (...args) => memory.take(...args) };
    const limiter = rateLimit({ limit: 3, windowMs: HOUR, store });
    const app = await serve([limiter, rateLimit({ limit: 1, windowMs: HOUR })]);
    expect(await statuses(app, '/', '/')).toEqual([200, 429]);
    expect((await app.get()).headers.ratelimit).toMatch(/^"default";r=0/);
    expect(() => rateLimit({ ...failures, store })).toThrow('charge needs a store that has refund');
    expect(() => rateLimit({ limit: 1, windowMs: 1, blockMs: 1, store })).toThrow('blockMs needs');
    await expect(limiter.reset({})).rejects.toThrow('reset needs');
  });

  test.each([undefined, {}, 'OK', { allowed: true }, { allowed: 'no', remaining: 1 }])(
    'the reply %j is a failure of the store',
    async (reply) => {
      const onError = vi.fn();
      const app = await serve([rateLimit({ limit: 1, windowMs: HOUR, store: { take: async () => reply }, onError })]);
      expect([await statuses(app, '/', '/'), onError.mock.calls.length]).toEqual([[200, 429], 2]);
    },
  );
});
