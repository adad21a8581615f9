import { createHash } from 'node:crypto';
import { deflateRawSync, gzipSync } from 'node:zlib';
import { createClient } from 'gatepack/client';
import Agent from 'undici/lib/dispatcher/agent.js';
import { expect, test, vi } from 'vitest';
import { closing } from '../support/needs.js';
import { origin } from '../support/origin.js';

// client.fetch and Node's own, side by side. The manual gives the reason for each header that is left out here.
const SENT_DIFFERENTLY = ['user-agent', 'accept-encoding'];
const READ_DIFFERENTLY = ['content-encoding', 'content-length'];
const without = (names, headers) =>
  Object.entries(headers)
    .filter(([name]) => !names.includes(name))
    .sort();
const both = () => [fetch, createClient({ retry: false }).fetch];

test.each([
  ['a GET', () => ({})],
  ['a POST with no body', () => ({ method: 'post' })],
  ['a DELETE with no body', () => ({ method: 'DELETE' })],
  ['text', () => ({ method: 'PUT', body: 'é' })],
  ['empty text', () => ({ method: 'POST', body: '' })],
  ['a view of bytes', () => ({ method: 'POST', body: new Uint8Array([1, 2, 3]).subarray(1) })],
  ['a Blob', () => ({ method: 'POST', body: new Blob(['a'], { type: 'text/csv' }) })],
  ['a form', () => ({ method: 'POST', body: new URLSearchParams({ a: 'b c' }) })],
  ['a stream', () => ({ method: 'POST', body: new Blob(['ab']).stream(), duplex: 'half' })],
  ['its own length', () => ({ method: 'POST', body: 'ab', headers: { 'content-length': '2' } })],
  [
    'repeated headers',
    () => ({
      headers: [
        ['x-a', '1'],
        ['X-A', '2'],
        ['cookie', 'a=1'],
        ['cookie', 'b=2'],
        ['x-b', 'é'],
      ],
    }),
  ],
  ['no-store', () => ({ cache: 'no-store' })],
  ['no-cache', () => ({ cache: 'no-cache' })],
  ['a referrer', () => ({ referrer: 'http://a.example/page?q#f', referrerPolicy: 'unsafe-url' })],
])('%s is sent alike', async (_, init) => {
  const server = await origin();
  for (const send of both()) await (await send(`${server.url}/é?a=b c#part`, init())).text();
  const [theirs, ours] = server.seen.map(({ method, url, headers, bytes }) => [
    method,
    url,
    without(SENT_DIFFERENTLY, headers),
    bytes,
  ]);
  expect(ours).toEqual(theirs);
});

const integrity = `sha256-${createHash('sha256').update('text').digest('base64')}`;

test.each([
  ['cookies and repeats', [200, { 'set-cookie': ['a=1', 'b=2'], 'x-a': ['1', '2'], 'x-b': 'é' }, 'text']],
  ['gzip', [200, { 'content-encoding': 'GZIP' }, gzipSync('text')]],
  ['raw deflate', [200, { 'content-encoding': 'deflate' }, deflateRawSync('text')]],
  ['an unknown coding', [200, { 'content-encoding': 'UTF-8' }, 'text']],
  ['a byte-order mark', [200, {}, '\ufefftext']],
  ['no content', [204, {}, '']],
  ['a HEAD', [200, {}, 'text'], { method: 'HEAD' }],
  ['an odd status', [799, {}, 'text']],
  ['a redirect', ({ url }) => (url === '/' ? [302, { location: '/next#part' }, ''] : [404, {}, 'text'])],
  ['a manual redirect', [302, { location: '/next' }, 'text'], { redirect: 'manual' }],
  ['a forbidden redirect', [302, { location: '/next' }, ''], { redirect: 'error' }],
  ['the right hash', [200, {}, 'text'], { integrity }],
  ['the wrong hash', [200, {}, 'other'], { integrity }],
])('%s is read alike', async (_, answer, init = {}) => {
  const server = await origin(answer);
  const read = async (response) => {
    const { status, statusText, ok, url, redirected, type, headers, body } = response;
    const fields = [status, statusText, ok, url, redirected, type, body === null, headers.getSetCookie()];
    return [
      ...fields,
      without(READ_DIFFERENTLY, Object.fromEntries(headers)),
      await response.clone().text(),
      await response.text(),
    ];
  };
  const [theirs, ours] = await Promise.all(both().map((send) => send(server.url, init).then(read, () => 'rejected')));
  expect(ours).toEqual(theirs);
});

test('data: URLs work', async () => {
  for (const send of both()) expect(await (await send('data:,text')).text()).toBe('text');
});

test("a call's own dispatcher is used", async () => {
  const [server, dispatcher] = [await origin(), closing(new Agent(), 'destroy')];
  const dispatch = vi.spyOn(dispatcher, 'dispatch');
  for (const send of both()) await (await send(server.url, { dispatcher })).text();
  expect(dispatch).toHaveBeenCalledTimes(2);
});
