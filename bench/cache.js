import { createClient, MemoryCacheStore } from 'gatepack/client';
import { Agent, interceptors, request } from 'undici';
import { ORDER } from './support/load.js';
import { quick, race } from './support/measure.js';
import { listen } from './support/processes.js';

const MIB = 1024 * 1024;
const LARGE = Buffer.alloc(8 * 1024, 'x');

let served = 0;
const server = await listen((req, res) => {
  served++;
  res.writeHead(200, { 'Content-Type': 'application/json', 'Cache-Control': 'max-age=3600' });
  res.end(req.url === '/order' ? ORDER : LARGE);
});
const baseUrl = `http://127.0.0.1:${server.address().port}`;

const client = createClient({ baseUrl, cache: true });
const dispatcher = new Agent().compose(interceptors.cache());
await race('A hit in memory, with its JSON parsed', 10_000, {
  async gatepack(times) {
    for (let i = 0; i < times; i++) await (await client.get('/order')).json();
  },
  async 'undici interceptor'(times) {
    for (let i = 0; i < times; i++) await (await request(`${baseUrl}/order`, { dispatcher })).body.json();
  },
});
if (served !== 2) throw new Error(`The origin was asked ${served} times, so not all were hits.`);

async function memoryInUse() {
  for (const _ of [1, 2]) await new Promise((resolve) => setTimeout(resolve, 50, globalThis.gc()));
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

const maxBytes = (quick ? 1 : 32) * MIB;
const fit = Math.ceil(maxBytes / LARGE.length);
const bounded = createClient({ baseUrl, cache: { store: new MemoryCacheStore({ maxBytes }) } });
const before = await memoryInUse();
console.log(`\nMemory of a cache bounded at ${maxBytes / MIB} MiB, filled with 8 KiB bodies`);
for (let fill = 1; fill <= 10; fill++) {
  await bounded.cache.warm(Array.from({ length: fit }, (_, index) => `/${fill}/${index}`));
  if (fill !== 1 && fill !== 10) continue;
  const [{ bytes }, grown] = [await bounded.cache.stats(), (await memoryInUse()) - before];
  console.log(
    `  after ${fill}x what fits: ${(bytes / MIB).toFixed(1)} MiB counted, ${(grown / MIB).toFixed(1)} MiB of heap and buffers`,
  );
}
server.close().closeAllConnections();
