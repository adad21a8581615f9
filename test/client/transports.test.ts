import { once } from 'node:events';
import { createServer } from 'node:https';
import { connect } from 'node:net';
import { Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { createClient } from 'gatepack/client';
import { loadConfig } from 'gatepack/config';
import { HttpResponse, http } from 'msw';
import { setupServer } from 'msw/node';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { closing } from '../support/needs.js';
import { atOnce, deadUrl, failure, json, origin } from '../support/origin.js';
import { eventually } from '../support/time.js';
import { certificate, rsa } from '../support/tokens.js';

describe("the transport 'fetch'", () => {
  const transport = 'fetch';

  test('every layer works through it', async () => {
    const packed = [
      200,
      { 'content-encoding': 'gzip', 'cache-control': 'max-age=60', 'set-cookie': ['a=1', 'b=2'] },
      gzipSync('[1]'),
    ];
    const other = await origin('reset', 503, packed);
    const server = await origin([307, { location: other.url, 'cache-control': 'max-age=60' }]);
    const api = server.client({ transport, cache: true, auth: { bearer: 'token' } });
    const response = await api.get('/');
    expect([await response.json(), response.attempts, response.headers['set-cookie']]).toEqual([
      [1],
      3,
      ['a=1', 'b=2'],
    ]);
    expect([server.seen[0].headers.authorization, other.seen[0].headers.authorization]).toEqual([
      'Bearer token',
      undefined,
    ]);
    expect((await api.get('/')).cacheStatus).toBe('HIT');
  });

  test('bodies, limits and failures are as on undici', async () => {
    const server = await origin(({ url }) => (url === '/hang' ? 'hang' : [200, {}, Buffer.alloc(300_000)]));
    const api = server.client({ transport });
    await api.put('/', { body: () => Readable.from(['a', 'b']) });
    expect(server.seen[0].body).toBe('ab');
    expect(await (await api.get('/', { stream: true })).bytes()).toHaveLength(300_000);
    expect((await failure(api.extend({ maxResponseBytes: 10 }).get('/'))).code).toBe('response_too_large');
    expect((await failure(api.get('/', { json: {} }))).code).toBe('invalid_option');
    expect((await failure(api.get('/hang', { timeoutMs: 100 }))).code).toBe('timeout');
    await eventually(() => expect(server.seen.at(-1).closed).toBe(true));
    const dead = createClient({ baseUrl: await deadUrl(), transport, retry: atOnce });
    expect(await failure(dead.post('/', { json: {} }))).toMatchObject({ kind: 'refused', sent: false, attempts: 3 });
  });

  /** A client that is made before the mock is, as an app's would be. The real server must see nothing. */
  async function mocked() {
    const server = await origin();
    const config = await loadConfig(undefined, { env: { GATEPACK_CLIENT_TRANSPORT: 'fetch' } });
    const api = server.client(config.client);
    onTestFinished(() => expect(server.seen).toEqual([]));
    return { url: server.url, ask: async () => (await api.post('/orders', { json: { sku: 'tea' } })).json() };
  }

  test('msw sees the calls', async () => {
    const { url, ask } = await mocked();
    const msw = closing(
      setupServer(http.post(`${url}/orders`, async ({ request }) => HttpResponse.json(await request.json()))),
    );
    msw.listen({ onUnhandledRequest: 'error' });
    expect(await ask()).toEqual({ sku: 'tea' });
  });

  test('nock sees them, and disableNetConnect holds', async () => {
    const { url, ask } = await mocked();
    const { default: nock } = await import('nock');
    onTestFinished(() => nock.restore());
    nock.disableNetConnect();
    nock(url).post('/orders', { sku: 'tea' }).reply(200, { id: 1 });
    expect(await ask()).toEqual({ id: 1 });
    expect((await failure(ask())).code).toBe('network_error');
  });

  test('setGlobalDispatcher sees them', async () => {
    const { url, ask } = await mocked();
    const { getGlobalDispatcher, MockAgent, setGlobalDispatcher } = await import('undici');
    const [before, agent] = [getGlobalDispatcher(), new MockAgent()];
    onTestFinished(() => setGlobalDispatcher(before));
    agent.disableNetConnect();
    agent.get(url).intercept({ method: 'POST', path: '/orders' }).reply(200, { id: 1 });
    setGlobalDispatcher(agent);
    expect(await ask()).toEqual({ id: 1 });
  });
});

describe.each(['undici', 'fetch'])('a proxy, on %s', (transport) => {
  const withPassword = (url) => url.replace('//', '//ann:p%40ss@');

  test('gets plain http as it is, with its credentials', async () => {
    const [proxy, server] = [await origin(json('proxied')), await origin()];
    const api = closing(server.client({ transport, proxy: withPassword(proxy.url) }));
    expect(await (await api.post('/a?b', { json: 1 })).json()).toBe('proxied');
    expect(proxy.seen).toMatchObject([
      { url: `${server.url}/a?b`, body: '1', headers: { 'proxy-authorization': `Basic ${btoa('ann:p@ss')}` } },
    ]);
    await api.extend({ proxy: false }).get('/');
    expect(server.seen).toHaveLength(1);
  });

  test("'env' follows HTTP_PROXY, HTTPS_PROXY and NO_PROXY", async () => {
    const [plain, tunnel, near, far] = [await origin(), await origin(), await origin(), await origin()];
    const secure = closing(
      createServer({ cert: certificate(), key: rsa.privateKey.export({ type: 'pkcs8', format: 'pem' }) }).listen(
        0,
        '127.0.0.1',
      ),
    );
    await once(secure, 'listening');
    const { port } = secure.address();
    tunnel.server.on('connect', (_req, socket) => {
      socket.on('error', () => {}).write('HTTP/1.1 200 OK\r\n\r\n');
      socket.pipe(connect(port, '127.0.0.1').on('error', () => {})).pipe(socket);
    });
    onTestFinished(() => vi.unstubAllEnvs());
    const env = { HTTP_PROXY: `127.0.0.1:${plain.port}`, HTTPS_PROXY: tunnel.url, NO_PROXY: `127.0.0.1:${near.port}` };
    for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value).stubEnv(name.toLowerCase(), undefined);

    const api = closing(createClient({ transport, proxy: 'env', retry: false }));
    for (const { url } of [near, far]) await api.get(url);
    expect([plain, near, far].map(({ seen }) => seen.length)).toEqual([1, 1, 0]);
    // The tunnel is used, and the certificate at its end is still checked.
    const [error, [{ url }]] = await Promise.all([
      failure(api.get(`https://127.0.0.1:${port}`)),
      once(tunnel.server, 'connect'),
    ]);
    expect([error.kind, url]).toEqual(['tls', `127.0.0.1:${port}`]);
  });
});

test('a proxy that is no URL is refused, without showing it', () => {
  expect(() => createClient({ proxy: 'ann:hunter2@proxy' })).toThrow(
    /^(?!.*hunter2).*whole http or https URL, or "env"/,
  );
});
