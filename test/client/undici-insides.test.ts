// The client leans on these habits of undici, which its documents do not promise.
import { readFileSync } from 'node:fs';
import { getDefaultHighWaterMark } from 'node:stream';
import { expect, test } from 'vitest';
import { closing } from '../support/needs.js';
import { failure, origin } from '../support/origin.js';
import { eventually, sleep } from '../support/time.js';

test('users get the very version of undici whose private files were tested', () => {
  const manifest = (folder) => JSON.parse(readFileSync(`${folder}/package.json`, 'utf8'));
  expect(manifest('.').dependencies.undici).toBe(manifest('node_modules/undici').version);
});

test('a stream that has all arrived outlives its connection, though its last chunk filled the buffer', async () => {
  const size = getDefaultHighWaterMark(false);
  const sockets = [];
  const server = await origin((req) => {
    sockets.push(req.socket);
    return [200, { 'content-length': size }, Buffer.alloc(size)];
  });
  const response = await closing(server.client()).get('/', { stream: true });
  await eventually(() => expect(response.body.readableLength).toBe(size));
  sockets[0].resetAndDestroy();
  await sleep(100);
  expect(await response.bytes()).toHaveLength(size);
});

test('an answer that ends within a chunk is a cut connection, and not an invalid response', async () => {
  const half = 'HTTP/1.1 200 OK\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n5\r\nab';
  const server = await origin((req) => void req.socket.end(half));
  const error = await failure(closing(server.client({ retry: false })).get('/'));
  expect(error).toMatchObject({ code: 'network_error', kind: 'reset' });
});
