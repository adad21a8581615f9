import { deepStrictEqual, match, rejects } from 'node:assert';
import { text } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { createClient, DiskCacheStore, KeyvCacheStore, MemoryCacheStore, TieredCacheStore } from 'gatepack/client';
import { serve } from './support.mjs';

const { url: baseUrl } = await serve(async (req, res) => {
  res.writeHead(200, { 'cache-control': 'max-age=60', 'content-encoding': 'gzip', 'content-type': 'application/json' });
  res.end(gzipSync(JSON.stringify(await text(req))));
});

async function caches(store) {
  const client = createClient({ baseUrl, cache: { store } });
  deepStrictEqual([(await client.get('/')).cacheStatus, (await client.get('/')).cacheStatus], ['MISS', 'HIT']);
  await client.close();
}

const PATHS = {
  memory: () => caches(new MemoryCacheStore()),
  disk: () => caches(new DiskCacheStore('disk-cache')),
  tiered: () => caches(new TieredCacheStore(new MemoryCacheStore(), new DiskCacheStore('tiered-cache'))),
  keyv: async () => caches(new KeyvCacheStore(new (await import('keyv')).Keyv())),
  async form() {
    const body = new FormData();
    body.set('file', new Blob(['tea']), 'order.txt');
    match(await (await createClient({ baseUrl }).post('/', { body })).json(), /filename="order.txt".*tea/s);
  },
  async fetch() {
    deepStrictEqual(await (await createClient({ baseUrl }).fetch('/', { method: 'PUT', body: 'tea' })).json(), 'tea');
  },
  async schema() {
    const client = createClient({ baseUrl });
    deepStrictEqual((await client.get('/', { schema: { type: 'string' } })).data, '');
    await rejects(client.get('/', { schema: { type: 'array' } }), { name: 'InvalidResponseError' });
  },
};
await PATHS[process.argv[2]]();
