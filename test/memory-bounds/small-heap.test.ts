import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { request } from 'node:http';
import { json } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { send, verdict } from '../support/http.js';
import { closing } from '../support/needs.js';

const MIB = 1024 * 1024;
const type = { 'content-type': 'application/json' };

async function start() {
  const child = closing(
    spawn(process.execPath, ['--max-old-space-size=256', '--expose-gc', 'test/memory-bounds/small-heap.js']),
    'kill',
  );
  return `http://127.0.0.1:${String((await once(child.stdout, 'data'))[0]).trim()}`;
}

/** Sends without end, up to 64 MiB, until there is an answer. */
async function endlessly(url, headers) {
  const req = request(url, { method: 'POST', headers: { ...type, ...headers } }).on('error', () => {});
  for (let i = 0; i < 64; i++) req.write(Buffer.alloc(MIB, ' '));
  const [res] = await once(req, 'response');
  return [res.statusCode, (await json(res).finally(() => req.destroy())).code];
}

test('under a 256 MiB heap, each kind of outsized body gets a clear refusal, and the server goes on', async () => {
  const url = await start();
  const post = (body, headers, path = '/') =>
    send(url, { method: 'POST', path, body, headers: { ...type, ...headers } });
  expect(await endlessly(url, { 'content-length': 2 ** 50 })).toEqual([413, 'body_too_large']);
  expect(await endlessly(url, {})).toEqual([413, 'body_too_large']);

  const gibibyte = Buffer.concat(Array(16).fill(gzipSync(Buffer.alloc(64 * MIB), { level: 9 })));
  expect((await post(gibibyte, { 'content-encoding': 'gzip' })).json.detail).toContain('once it is decompressed');
  expect(verdict(await post('['.repeat(1e6)))).toEqual([400, 'nesting_too_deep']);
  expect(verdict(await post('['.repeat(1e6) + ']'.repeat(1e6), {}, '/roomy'))).toEqual([400, 'nesting_too_deep']);
  expect((await post(JSON.stringify(Array(349_000).fill({})))).json.errors).toHaveLength(100);

  expect((await post('[]')).status).toBe(200);
  // Buffers are outside the heap, so its limit alone would not catch the gzip.
  expect((await send(url, { path: '/peak' })).json).toBeLessThan(400);
}, 60_000);

test('under that heap, a million distinct junk keys are refused, and leave little behind', async () => {
  const { codes, heapMiB } = (await send(await start(), { path: '/junk-keys' })).json;
  expect(codes).toEqual({ api_key_unknown: 1_000_000 });
  expect(heapMiB).toBeLessThan(40);
}, 180_000);

test('a validateInput that is dropped leaves nothing behind', async () => {
  expect((await send(await start(), { path: '/dropped-schemas' })).json.bytesEach).toBeLessThan(1000);
}, 60_000);
