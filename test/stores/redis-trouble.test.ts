import { once } from 'node:events';
import { BreakerRegistry } from 'gatepack';
import { RedisCacheStore, RedisRateLimitStore, shareBreakers } from 'gatepack/redis';
import { createClient } from 'redis';
import { createClient as createClient4 } from 'redis4';
import { expect, test } from 'vitest';
import { agree, fleet, online } from '../support/fleet.js';
import { closing, REDIS_CLIENTS, withOwnServers } from '../support/needs.js';
import { command } from '../support/redis-shapes.js';
import { startRedis } from '../support/services.js';
import { eventually, sleep } from '../support/time.js';

const QUOTA = { limit: 1, windowMs: 1000, burst: 1 };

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
