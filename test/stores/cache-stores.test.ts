import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, readdirSync, readFileSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { hashKey as hex } from 'gatepack';
import { createClient, DiskCacheStore, KeyvCacheStore, MemoryCacheStore, TieredCacheStore } from 'gatepack/client';
import { RedisCacheStore } from 'gatepack/redis';
import Keyv from 'keyv';
import { describe, expect, test, vi } from 'vitest';
import { closing, REDIS_CLIENTS, tempFolder, uniqueName, withOwnServers, withRedis } from '../support/needs.js';
import { origin } from '../support/origin.js';
import { onEveryRedisClient } from '../support/redis.js';
import { startRedis } from '../support/services.js';
import { eventually, fakeClock, sleep } from '../support/time.js';

const [A, B, ANN, BOB] = ['a', 'b', 'ann', 'bob'].map(hex);
const HOUR = 3_600_000;
const everyByte = Buffer.from(Array.from({ length: 256 }, (_, index) => index));
const text = async (store, ...key) => (await store.get(...key))?.toString();

function cacheStoreContract(open) {
  test('bytes come back whole, under their own key only, and the last write wins', async () => {
    const store = await open();
    await store.set(A, ANN, Buffer.from('old'), HOUR);
    await store.set(A, ANN, everyByte, HOUR);
    expect(Buffer.from(await store.get(A, ANN))).toEqual(everyByte);
    expect([await store.get(A, BOB), await store.get(B, ANN)]).toEqual([undefined, undefined]);
  });

  test("delete drops every caller's entry for good, and clear drops all", async () => {
    const store = await open();
    for (const key of [
      [A, ANN],
      [A, BOB],
      [B, ANN],
    ])
      await store.set(...key, Buffer.from('x'), HOUR);
    expect([await text(store, A, ANN), await text(store, A, BOB)]).toEqual(['x', 'x']);
    await store.delete(A);
    await store.delete(A);
    await store.set(A, ANN, Buffer.from('new'), HOUR);
    expect([await text(store, A, ANN), await text(store, A, BOB), await text(store, B, ANN)]).toEqual([
      'new',
      undefined,
      'x',
    ]);
    await store.clear();
    expect(await store.get(B, ANN)).toBeUndefined();
  });

  test('an entry expires by itself, and pruning frees its room', async () => {
    const store = await open();
    await store.set(A, ANN, everyByte, HOUR);
    await store.set(A, BOB, everyByte, 20);
    await eventually(async () => expect(await store.get(A, BOB)).toBeUndefined());
    await store.prune?.();
    expect(await store.get(A, ANN)).toBeDefined();
    if (store.size)
      expect(await store.size()).toEqual({ entries: 1, bytes: expect.toSatisfy((bytes) => bytes >= 256) });
  });

  test('two clients share it', async () => {
    const [store, { client }] = [await open(), await origin([200, { 'cache-control': 'max-age=60' }])];
    const cache = { store, storeTimeoutMs: 5000 };
    await client({ cache }).get('/');
    expect(await (await client({ cache }).get('/')).text()).toBe('answer 1');
  });
}

function boundedContract(open) {
  test.each([{ maxEntries: 20 }, { maxBytes: 40_000 }])(
    'it stays within %j, and keeps what is in use',
    async (bound) => {
      const store = open(bound);
      await store.set(A, ANN, Buffer.alloc(1000), HOUR);
      for (let i = 0; i < 200; i++) {
        await store.set(hex(`${i}`), ANN, Buffer.alloc(1000), HOUR);
        expect(await store.get(A, ANN)).toBeDefined();
      }
      await store.set(B, ANN, Buffer.alloc(50_000), HOUR);
      const { entries, bytes } = await store.size();
      expect(entries >= 15 && entries <= (bound.maxEntries ?? 40) && bytes <= (bound.maxBytes ?? Infinity)).toBe(true);
    },
  );
}

/** Stored by format version 1, for a GET of this URL with this key. The fixtures never change. */
const version1 = JSON.parse(readFileSync(new URL('../fixtures/cache-v1.json', import.meta.url)));

async function expectVersion1Hit(store) {
  const api = createClient({ cache: { store, storeTimeoutMs: 5000, clock: fakeClock(version1.storedAt + 5000) } });
  const response = await api.get(version1.url, { headers: version1.headers, cache: 'only-if-cached' });
  expect([response.cacheStatus, response.headers.age, response.headers.etag, await response.text()]).toEqual([
    'HIT',
    '5',
    '"1"',
    'Zoë',
  ]);
}

describe('MemoryCacheStore', () => {
  cacheStoreContract(() => new MemoryCacheStore());
  boundedContract((bound) => new MemoryCacheStore(bound));
});

describe('KeyvCacheStore', () => {
  cacheStoreContract(() => new KeyvCacheStore(new Keyv()));

  test('an entry in format 1 is read', async () => {
    const keyv = new Keyv();
    await keyv.set(`v1:${version1.resource}`, 'stamp 9999999999999');
    await keyv.set(`v1:${version1.resource}:${version1.caller}`, `stamp ${version1.entry}`);
    await expectVersion1Hit(new KeyvCacheStore(keyv));
  });
});

describe('TieredCacheStore', () => {
  cacheStoreContract(() => new TieredCacheStore(new MemoryCacheStore(), new DiskCacheStore(tempFolder())));

  test('a read during a delete does not bring the entry back', async () => {
    const far = new MemoryCacheStore();
    const store = new TieredCacheStore(new MemoryCacheStore(), far);
    await store.set(A, ANN, everyByte, HOUR);
    vi.spyOn(far, 'delete').mockImplementation(() => sleep(10).then(() => far.clear()));
    await Promise.all([store.delete(A), store.get(A, ANN)]);
    expect(await store.get(A, ANN)).toBeUndefined();
  });

  test('a far hit is brought near, for nearTtlMs', async () => {
    const [near, far] = [new MemoryCacheStore(), new MemoryCacheStore()];
    const store = new TieredCacheStore(near, far, { nearTtlMs: 300 });
    far.set(A, ANN, everyByte, HOUR);
    await store.get(A, ANN);
    far.delete(A);
    expect(store.get(A, ANN)).toBe(everyByte);
    await eventually(async () => expect(await store.get(A, ANN)).toBeUndefined());
  });
});

describe('DiskCacheStore', () => {
  cacheStoreContract(() => new DiskCacheStore(tempFolder()));
  boundedContract((bound) => new DiskCacheStore(tempFolder(), bound));

  test('a folder in format 1 is read', async () => {
    const folder = tempFolder();
    cpSync(new URL('../fixtures/disk-cache-v1', import.meta.url), folder, { recursive: true });
    await expectVersion1Hit(new DiskCacheStore(folder));
  });

  test('processes that write at once, and are killed while writing, leave only whole entries', async () => {
    const folder = tempFolder();
    const source = `import { DiskCacheStore } from 'gatepack/client';
      const store = new DiskCacheStore(process.argv[1], { maxEntries: 5 });
      for (let i = 0; i < 2000; i++) { await store.set('${A}', '${ANN}', Buffer.alloc(2e6, i), 3600000); console.log(i); }`;
    const writers = [1, 2].map(() =>
      closing(spawn(process.execPath, ['--input-type=module', '-e', source, folder]), 'kill'),
    );
    await Promise.all(writers.map((writer) => once(writer.stdout, 'data')));
    const store = new DiskCacheStore(folder);
    for (let read = 0; read < 30; read++) {
      if (read === 25) await Promise.all(writers.map((writer) => once(writer, 'exit', writer.kill('SIGKILL') && {})));
      const entry = await store.get(A, ANN);
      expect(entry.equals(Buffer.alloc(2e6, entry[0]))).toBe(true);
    }
    const inside = join(folder, 'gatepack-cache-v1', A);
    writeFileSync(join(inside, `${ANN}.x.partial`), 'half');
    for (const name of readdirSync(inside)) utimesSync(join(inside, name), 0, 0);
    await store.prune();
    expect(readdirSync(inside)).toEqual([ANN]);
  });
});

for (const [name, connect] of Object.entries(REDIS_CLIENTS)) {
  withRedis(`RedisCacheStore on ${name}`, () => {
    test('an entry in format 1 is read, and clear leaves other keys alone', async () => {
      const [redis, prefix] = [await REDIS_CLIENTS.ioredis(), uniqueName()];
      await redis.hset(`${prefix}cache:v1:${version1.resource}`, version1.caller, `9999999999999 ${version1.entry}`);
      await redis.set(`${prefix}other`, 'kept');
      const store = new RedisCacheStore(await connect(), { prefix });
      await expectVersion1Hit(store);
      await store.clear();
      expect(await redis.keys(`${prefix}*`)).toEqual([`${prefix}other`]);
    });
  });

  withOwnServers(`RedisCacheStore on ${name}, when Redis goes`, () => {
    test.each(['kill', 'freeze'])('calls go on (%s), and a tier in memory goes on caching', async (how) => {
      const redis = closing(await startRedis(), 'remove');
      const far = new RedisCacheStore(await connect(redis.url));
      const { client } = await origin([200, { 'cache-control': 'max-age=60' }]);
      const onError = vi.fn();
      const [alone, tiered] = [far, new TieredCacheStore(new MemoryCacheStore(), far)].map((store) =>
        client({ cache: { store, storeTimeoutMs: 30, onError } }),
      );
      await sleep(10, await redis[how]());
      for (let i = 0; i < 4; i++) {
        const statuses = [];
        for (const api of [alone, alone, tiered, tiered]) statuses.push((await api.get(`/${i}`)).cacheStatus);
        expect(statuses).toEqual(['MISS', 'MISS', 'MISS', 'HIT']);
      }
      expect(onError).toHaveBeenCalled();
    });
  });
}

onEveryRedisClient('RedisCacheStore', ({ reuse }) => {
  // node-redis 4 and 5 have no keyPrefix, and pass it over.
  cacheStoreContract(
    async () => new RedisCacheStore(await reuse({ keyPrefix: 'app[*:' }), { prefix: `${uniqueName()}[*` }),
  );
});
