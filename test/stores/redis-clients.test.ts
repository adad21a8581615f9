import { RedisIdempotencyStore, RedisRateLimitStore, RedisUsageStore } from 'gatepack/redis';
import { expect, test } from 'vitest';
import { adaptNodeRedis } from '../../src/stores/redis/node-redis.js';
import { agree, fleet, permitFrom } from '../support/fleet.js';
import { onEveryRedisClient } from '../support/redis.js';
import { command } from '../support/redis-shapes.js';
import { eventually, shortenTimers, sleep } from '../support/time.js';

const QUOTA = { limit: 1, windowMs: 1000, burst: 1 };

onEveryRedisClient('shareBreakers', ({ shape, reuse, dataPorts }) => {
  // Redis stays up here, so a slow answer must not be taken for an outage.
  const newFleet = (defaults) => fleet(reuse, defaults, { timeoutMs: 10_000 });
  const onEachServer = (...words) => Promise.all(dataPorts().map((port) => command(port, ...words)));

  test('a trip, a handover and an override are shared, and nothing is reported', async () => {
    const [a, b] = await newFleet({ openDurationMs: 20, successThreshold: 1 }).of(2);
    a.recordFailure();
    await agree([a, b], 'half-open');
    (await permitFrom(b)).success();
    await agree([a, b], 'closed');
    b.forceOpen();
    await agree([a, b], 'open', true);
    expect([...a.onError.mock.calls, ...b.onError.mock.calls]).toEqual([]);
  });

  const apart = [
    ...(/ioredis|6/.test(shape) ? [{ keyPrefix: 'staging:' }] : []),
    ...(/single|pool/.test(shape) ? [{ db: 1, database: 1 }] : []),
  ];
  for (const staging of apart) {
    test(`an environment with ${JSON.stringify(staging)} has circuits of its own`, async () => {
      const { join } = newFleet();
      const [production, a, b] = [await join(), await join(staging), await join(staging)];
      a.forceOpen();
      await agree([a, b], 'open', true);
      await sleep(50);
      expect(production.state).toBe('closed');
    });
  }

  test('usage and idempotency keys are kept and found', async () => {
    const [client, prefix] = [await reuse(/ioredis|6/.test(shape) ? { keyPrefix: 'app:' } : {}), `${shape}:`];
    const [usage, answers] = [new RedisUsageStore(client, { prefix }), new RedisIdempotencyStore(client, { prefix })];
    const batch = { entries: [{ keyId: 'k', amount: 2 }], now: 0, writer: 'w', sequence: 1 };
    for (const caller of 'abcdef') await usage.charge({ ...batch, counter: { name: 'n', caller, start: 0, end: 1 } });
    expect((await usage.list()).map(({ used }) => used)).toEqual(Array(6).fill(2));
    await answers.put('id', { owner: 'a', fingerprint: 'f', answer: '{}' }, 60_000);
    expect((await answers.put('id', { owner: 'b', fingerprint: 'f' }, 1)).answer).toBe('{}');
  });

  test('each command goes straight to the server that holds its key', async () => {
    const store = new RedisRateLimitStore(await reuse());
    await onEachServer('CONFIG', 'RESETSTAT');
    await Promise.all(Array.from({ length: 20 }, (_, index) => store.take(`${shape} ${index}`, QUOTA, 1)));
    expect((await onEachServer('INFO', 'errorstats')).join()).not.toContain('MOVED');
  });

  test.runIf(/node-redis.*(single|cluster)/.test(shape))('a subscriber can be closed while it connects', async () => {
    const { createListener } = adaptNodeRedis('test', await reuse());
    const connections = async () => (await onEachServer('CLIENT', 'LIST')).join('').split('\n').length;
    const before = await connections();
    for (let turns = 0; turns < 40; turns++) {
      const listener = await createListener(() => {});
      listener.subscribe('channel', () => {}).catch(() => {});
      for (let turn = 0; turn < turns; turn++) await new Promise(setImmediate);
      listener.close();
    }
    await eventually(async () => expect(await connections()).toBeLessThanOrEqual(before));
  });

  test('a change that is made while the subscriber is cut off still arrives', async () => {
    // This is the pause between two polls.
    shortenTimers(1000, 100);
    const [a, b] = await newFleet().of(2);
    a.forceOpen();
    await agree([a, b], 'open', true);
    await onEachServer('CLIENT', 'KILL', 'TYPE', 'pubsub');
    a.reset();
    await agree([a, b], 'closed');
  });
});
