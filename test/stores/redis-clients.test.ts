import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { BreakerRegistry } from 'gatepack';
import {
  RedisCacheStore,
  RedisIdempotencyStore,
  RedisRateLimitStore,
  RedisUsageStore,
  shareBreakers,
} from 'gatepack/redis';
import { createClient } from 'redis';
import { createClient as createClient4 } from 'redis4';
import { expect, onTestFinished, test } from 'vitest';
import { adaptNodeRedis } from '../../src/stores/redis/node-redis.js';
import { agree, fleet, online, permitFrom } from '../support/fleet.js';
import { closing, REDIS_CLIENTS, withOwnServers } from '../support/needs.js';
import { onEveryRedisClient } from '../support/redis.js';
import { command, SHAPES, TOPOLOGIES, topologyOf } from '../support/redis-shapes.js';
import { startRedis } from '../support/services.js';
import { eventually, sleep } from '../support/time.js';

const QUOTA = { limit: 1, windowMs: 1000, burst: 1 };

onEveryRedisClient('shareBreakers', ({ shape, connect, dataPorts }) => {
  const onEachServer = (...words) => Promise.all(dataPorts().map((port) => command(port, ...words)));

  test('a trip, a handover and an override are shared, and nothing is reported', async () => {
    const [a, b] = await fleet(connect, { openDurationMs: 20, successThreshold: 1 }).of(2);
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
      const { join } = fleet(connect);
      const [production, a, b] = [await join(), await join(staging), await join(staging)];
      a.forceOpen();
      await agree([a, b], 'open', true);
      await sleep(50);
      expect(production.state).toBe('closed');
    });
  }

  test('usage and idempotency keys are kept and found', async () => {
    const [client, prefix] = [await connect(/ioredis|6/.test(shape) ? { keyPrefix: 'app:' } : {}), `${shape}:`];
    const [usage, answers] = [new RedisUsageStore(client, { prefix }), new RedisIdempotencyStore(client, { prefix })];
    const batch = { entries: [{ keyId: 'k', amount: 2 }], now: 0, writer: 'w', sequence: 1 };
    for (const caller of 'abcdef') await usage.charge({ ...batch, counter: { name: 'n', caller, start: 0, end: 1 } });
    expect((await usage.list()).map(({ used }) => used)).toEqual(Array(6).fill(2));
    await answers.put('id', { owner: 'a', fingerprint: 'f', answer: '{}' }, 60_000);
    expect((await answers.put('id', { owner: 'b', fingerprint: 'f' }, 1)).answer).toBe('{}');
  });

  test('each command goes straight to the server that holds its key', async () => {
    const store = new RedisRateLimitStore(await connect());
    await onEachServer('CONFIG', 'RESETSTAT');
    await Promise.all(Array.from({ length: 20 }, (_, index) => store.take(`${shape} ${index}`, QUOTA, 1)));
    expect((await onEachServer('INFO', 'errorstats')).join()).not.toContain('MOVED');
  });

  test.runIf(/node-redis.*(single|cluster)/.test(shape))('a subscriber can be closed while it connects', async () => {
    const { createListener } = adaptNodeRedis('test', await connect());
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
    const [a, b] = await fleet(connect).of(2);
    a.forceOpen();
    await agree([a, b], 'open', true);
    await onEachServer('CLIENT', 'KILL', 'TYPE', 'pubsub');
    a.reset();
    await agree([a, b], 'closed');
  });
});

withOwnServers('Redis in trouble', () => {
  const start = async (...args) => closing(await startRedis(...args), 'remove');

  test('a change that no message announces is found and reported, and the subscription is made anew', async () => {
    const redis = await start();
    const { prefix, join } = fleet(() => REDIS_CLIENTS.ioredis(redis.url));
    const breaker = await join();
    const subscriber = async () => /id=\d+/.exec(await command(redis.port, 'CLIENT', 'LIST', 'TYPE', 'pubsub'))[0];
    const first = await subscriber();
    const notice = {
      name: 'pay',
      open: true,
      forced: true,
      openings: 0,
      at: 1,
      until: 1,
      prober: 'x',
      handovers: 0,
      revision: 1,
    };
    await command(redis.port, 'HSET', `${prefix}breakers:v1`, 'pay', JSON.stringify(notice));
    await agree([breaker], 'open', true);
    await eventually(async () => expect(await subscriber()).not.toBe(first));
    expect(breaker.onError.mock.calls).toMatchObject([[{ message: expect.stringContaining('no message') }]]);
  });

  test('a write is announced whole, on the channel of format 1, for instances that believe messages', async () => {
    const redis = await start();
    const { prefix, join } = fleet(() => REDIS_CLIENTS.ioredis(redis.url));
    const listener = await REDIS_CLIENTS.ioredis(redis.url);
    await listener.subscribe(`${prefix}breakers:v1`);
    const heard = once(listener, 'message');
    (await join()).forceOpen();
    expect(JSON.parse((await heard)[1])).toMatchObject({ name: 'pay', open: true, forced: true, handovers: 0 });
  });

  test('a full Redis is named as the cause, once, and sharing resumes when there is room', async () => {
    const redis = await start();
    const connect = () => REDIS_CLIENTS.ioredis(redis.url);
    const [a, b] = await fleet(connect).of(2);
    await command(redis.port, 'CONFIG', 'SET', 'maxmemory', '1');
    await expect(new RedisRateLimitStore(await connect()).take('a', QUOTA, 1)).rejects.toThrow('maxmemory-policy');
    a.forceOpen();
    await online([a], false);
    await sleep(1500);
    expect(a.onError.mock.calls).toMatchObject([[{ cause: { message: expect.stringContaining('noeviction') } }]]);
    await command(redis.port, 'CONFIG', 'SET', 'maxmemory', '0');
    await agree([a, b], 'open', true);
  });

  test.each(
    Object.keys(TOPOLOGIES).flatMap((name) => [
      [name, 'up'],
      [name, 'down'],
    ]),
  )(
    'the process exits once its clients are closed: %s, %s',
    async (topology, state) => {
      const { port, servers } = await TOPOLOGIES[topology]();
      for (const server of servers) closing(server, 'remove');
      const shapes = Object.keys(SHAPES).filter((shape) => topologyOf(shape) === topology);
      const child = spawn(process.execPath, ['test/stores/redis-exit.js', port, ...shapes], {
        stdio: ['pipe', 'pipe', 'inherit'],
      });
      onTestFinished(() => void child.kill('SIGKILL'));
      expect(String(await once(child.stdout, 'data'))).toBe('online\n');
      if (state === 'down') await Promise.all(servers.map((server) => server.kill())).then(() => sleep(100));
      child.stdin.end();
      expect(await once(child, 'exit')).toEqual([0, null]);
    },
    30_000,
  );
});

test('a client that cannot do the work is refused at set-up', async () => {
  const legacy = createClient4({ legacyMode: true });
  for (const client of [legacy, createClient().legacy()]) {
    expect(() => new RedisRateLimitStore(client)).toThrow('legacy mode');
    expect(() => new RedisCacheStore(client)).toThrow('legacy mode');
  }
  await expect(shareBreakers(new BreakerRegistry(), legacy.v4)).rejects.toThrow('no duplicate()');
});

test.each([undefined, null, 1, 'OK', ['1', '2'], '1 NaN 0'])('the reply %j is a failure', async (reply) => {
  const client = { evalSha: async () => reply, eval: async () => reply };
  const [rates, cache] = [new RedisRateLimitStore(client), new RedisCacheStore(client)];
  for (const call of [
    () => rates.take('a', QUOTA, 1),
    () => cache.get('a', 'b'),
    () => cache.size(),
    () => cache.delete('a'),
  ]) {
    await expect(call()).rejects.toThrow('does not have the form');
  }
});
