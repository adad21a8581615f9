import { Readable } from 'node:stream';
import { CircuitBreaker } from 'gatepack';
import { ClientResponse } from 'gatepack/client';
import { expect, test } from 'vitest';
import { listen } from '../support/http.js';
import { failure, origin } from '../support/origin.js';
import { deferred, eventually, never, sleep } from '../support/time.js';

const endless = (_req, res) => void res.write('a');

function openCircuit() {
  const breaker = new CircuitBreaker();
  breaker.forceOpen();
  return breaker;
}

test('a whole stream can be read after the server has closed its connection', async () => {
  const { client, seen, server } = await origin([200, { 'content-length': 50_000 }, Buffer.alloc(50_000)]);
  const response = await client().get('/', { stream: true });
  await eventually(() => expect(seen[0].closed).toBe(true));
  await sleep(30, server.closeIdleConnections());
  expect(await response.bytes()).toHaveLength(50_000);
});

test('a body that a hook has read still reaches the caller of fetch, within maxResponseBytes', async () => {
  const { client } = await origin();
  expect(await (await client({ hooks: { afterResponse: (response) => response.text() } }).fetch('/')).text()).toBe(
    'answer 1',
  );
  expect(await failure((await client({ maxResponseBytes: 2 }).fetch('/')).text())).toMatchObject({
    code: 'response_too_large',
  });
});

test("a Request's stalled body is within the call's time", async () => {
  const { client, url } = await origin();
  const request = new Request(url, { method: 'POST', body: new ReadableStream(), duplex: 'half' });
  expect(await failure(client({ timeoutMs: 20 }).fetch(request))).toMatchObject({ code: 'timeout' });
});

test("a failed call closes a body of its own, but not the server's request that it was forwarding", async () => {
  const api = (await origin()).client({ breaker: openCircuit() });
  const proxy = await listen((req, res) =>
    api.post('/', { body: req }).catch(({ status }) => res.writeHead(status).end()),
  );
  expect((await proxy.post('{}')).status).toBe(503);
  const [failed, unsent] = [Readable.from(['a']), Readable.from(['a'])];
  await failure(api.post('/', { body: failed }));
  await api.extend({ fallback: () => ClientResponse.from() }).post('/', { body: unsent });
  expect([failed.destroyed, unsent.destroyed]).toEqual([true, true]);
});

test.each([
  ['a layer that throws', { use: [(request, next) => next(request).then(() => JSON.parse('{'))] }],
  ['a layer that drops the answer', { use: [(request, next) => next(request).then(() => ClientResponse.from())] }],
  ['a hook that hangs', { hooks: { afterResponse: never }, timeoutMs: 1000 }],
])('after %s, the connection and the slot are free', async (_, options) => {
  const { client, seen } = await origin(endless, 200);
  const api = client({ maxConcurrent: 1 });
  await api
    .extend(options)
    .get('/', { stream: true })
    .catch(() => {});
  expect((await api.get('/')).status).toBe(200);
  await eventually(() => expect(seen[0].closed).toBe(true));
});

test("chunks that are not bytes are the caller's fault", async () => {
  const api = (await origin()).client({ breaker: { failureThreshold: 1 } });
  expect(await failure(api.put('/', { body: () => Readable.from([{}]) }))).toMatchObject({
    code: 'hook_failed',
    attempts: 1,
  });
  expect((await api.get('/')).status).toBe(200);
});

test('queued calls are not sent once the circuit has opened', async () => {
  const { client, seen } = await origin(500);
  const api = client({ maxConcurrent: 1, retry: false, breaker: { failureThreshold: 5 } });
  await Promise.all(Array.from({ length: 20 }, () => failure(api.get('/'))));
  expect(seen).toHaveLength(5);
});

test('a call that spent its time in our queue is not held against the origin', async () => {
  const breaker = new CircuitBreaker({ failureThreshold: 1 });
  const api = (await origin(() => sleep(300, 200), 'hang')).client({ maxConcurrent: 1, breaker });
  await Promise.all([api.get('/'), failure(api.get('/', { timeoutMs: 500 }))]);
  expect(breaker.state).toBe('closed');
});

test('calls that wait for a slot do not save up tokens', async () => {
  const first = deferred();
  const { client, seen } = await origin(() => first.promise, 200);
  const api = client({ maxConcurrent: 1, rateLimit: { limit: 1, windowMs: 100, burst: 1, queueTimeoutMs: 5000 } });
  const calls = Promise.all([1, 2, 3, 4].map(() => api.get('/')));
  await sleep(400);
  const released = performance.now();
  first.resolve(200);
  await calls;
  expect([seen.length, performance.now() - released >= 190]).toEqual([4, true]);
});

test("a call's query overrides the base URL's", async () => {
  const { client, seen, url } = await origin();
  await client({ baseUrl: `${url}/?v=1&a=1` }).get('', { query: { v: 2 } });
  expect(seen[0].url).toBe('/?v=2&a=1');
});
