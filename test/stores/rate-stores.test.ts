import fc from 'fast-check';
import { MemoryRateLimitStore } from 'gatepack';
import { RedisRateLimitStore } from 'gatepack/redis';
import { describe, expect, test } from 'vitest';
import { fuzz } from '../support/fuzz.js';
import { REDIS_CLIENTS, uniqueName, withRedis } from '../support/needs.js';
import { onEveryRedisClient } from '../support/redis.js';
import { eventually, fakeClock, sleep } from '../support/time.js';

const MONTH = 30 * 86_400_000;
const monthly = (limit) => ({ limit, windowMs: MONTH, burst: limit });

function rateStoreContract(open) {
  test('a bucket gives exactly its burst, a refusal costs nothing, and keys are apart', async () => {
    const store = await open();
    const take = async (key, cost) => {
      const { allowed, remaining } = await store.take(key, monthly(10), cost);
      return [allowed, Math.floor(remaining)];
    };
    expect([
      await take('a', 7),
      await take('a', 4),
      await take('a', 3),
      await take('a', 0),
      await take('b', 1),
    ]).toEqual([
      [true, 3],
      [false, 3],
      [true, 0],
      [true, 0],
      [true, 9],
    ]);
  });

  test('tokens come back with time', async () => {
    const store = await open();
    const quota = { limit: 1, windowMs: 50, burst: 1 };
    await store.take('a', quota, 1);
    await eventually(async () => expect((await store.take('a', quota, 1)).allowed).toBe(true));
  });

  test('a refund never overfills a bucket, and a reset fills it', async () => {
    const store = await open();
    const left = async (cost) => Math.floor((await store.take('a', monthly(10), cost)).remaining);
    await store.refund('a', monthly(10), 5);
    expect(await left(7)).toBe(3);
    await store.refund('a', monthly(10), 2);
    expect(await left(0)).toBe(5);
    await store.refund('a', monthly(10), 9);
    expect(await left(10)).toBe(0);
    await store.reset('a');
    expect(await left(1)).toBe(9);
  });

  test('a lock outlasts the refill, is not lengthened, and ends with a reset, a refund or its time', async () => {
    const store = await open();
    const lock = async (key, blockMs) => {
      const quota = { limit: 1, windowMs: 20, burst: 1, blockMs };
      const take = () => store.take(key, quota, 1);
      await eventually(async () =>
        expect(await Promise.all([take(), take()])).toContainEqual(expect.objectContaining({ allowed: false })),
      );
      return { quota, take };
    };
    const [a, b, c] = [await lock('a', 60_000), await lock('b', 60_000), await lock('c', 100)];
    await sleep(40);
    const later = await a.take();
    expect([later.allowed, later.blockedMs > 50_000, later.blockedMs < 59_990]).toEqual([false, true, true]);
    await store.reset('a');
    await store.refund('b', b.quota, 1);
    expect([(await a.take()).allowed, (await b.take()).allowed]).toEqual([true, true]);
    await eventually(async () => expect((await c.take()).allowed).toBe(true));
  });

  test('what was used counts against any quota', async () => {
    const store = await open();
    await store.take('a', monthly(5), 5);
    expect(Math.floor((await store.take('a', monthly(100), 1)).remaining)).toBe(94);
    expect((await store.take('a', monthly(5), 1)).allowed).toBe(false);
  });
}

describe('MemoryRateLimitStore', () => {
  rateStoreContract(() => new MemoryRateLimitStore());

  test('it agrees with a bucket that counts in whole numbers', () => {
    const size = fc.integer({ min: 1, max: 9 });
    const quotas = fc.record({ limit: size, burst: size, windowMs: fc.integer({ min: 1, max: 100 }) });
    const property = fc.property(
      quotas,
      fc.array(fc.tuple(fc.nat(30), fc.nat(4)), { size: 'medium' }),
      (quota, steps) => {
        const clock = fakeClock();
        const store = new MemoryRateLimitStore({ clock });
        let parts = quota.burst * quota.windowMs;
        for (const [elapsed, cost] of steps) {
          clock.advance(elapsed);
          parts = Math.min(quota.burst * quota.windowMs, parts + elapsed * quota.limit);
          const allowed = parts >= cost * quota.windowMs;
          if (allowed) parts -= cost * quota.windowMs;
          expect(store.take('a', quota, cost)).toEqual({
            allowed,
            remaining: expect.closeTo(parts / quota.windowMs, 6),
          });
        }
      },
    );
    fc.assert(property, fuzz());
  });

  test.each([1, 10])('a flood of new ids that each take %i stays in bounds, and resets no limited tenant', (cost) => {
    const clock = fakeClock();
    const store = new MemoryRateLimitStore({ maxKeys: 100, clock });
    store.take('limited', monthly(10), 10);
    let admitted = 0;
    for (let i = 0; i < 20_000; i++) {
      clock.advance(1);
      admitted += store.take(`flood ${i}`, monthly(10), cost).allowed;
    }
    expect(store.size).toBeLessThanOrEqual(100);
    expect(store.take('limited', monthly(10), 1).allowed).toBe(false);
    expect(admitted).toBe(cost === 1 ? 20_000 : 100);
  });
});

for (const [name, connect] of Object.entries(REDIS_CLIENTS)) {
  withRedis(`RedisRateLimitStore on ${name}`, () => {
    const open = async (prefix = uniqueName()) => new RedisRateLimitStore(await connect(), { prefix });

    test('it is exact across connections', async () => {
      const prefix = uniqueName();
      const stores = await Promise.all([1, 2, 3].map(() => open(prefix)));
      const results = await Promise.all(
        Array.from({ length: 300 }, (_, i) => stores[i % 3].take('a', monthly(100), 1)),
      );
      expect(results.filter((result) => result.allowed)).toHaveLength(100);
    });

    test('a bucket in format 1 is read, and expires when it would be full', async () => {
      const [redis, prefix] = [await REDIS_CLIENTS.ioredis(), uniqueName()];
      await redis.set(`${prefix}rate:v1:a`, `4 ${(await redis.time())[0]}000.000`);
      expect((await (await open(prefix)).take('a', monthly(10), 1)).remaining).toBeCloseTo(5, 2);
      expect((await redis.pttl(`${prefix}rate:v1:a`)) / MONTH).toBeCloseTo(0.5, 2);
    });
  });
}

onEveryRedisClient('RedisRateLimitStore', ({ reuse }) => {
  rateStoreContract(async () => new RedisRateLimitStore(await reuse(), { prefix: uniqueName() }));
});
