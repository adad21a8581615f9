import { createClient, MemoryCacheStore } from 'gatepack/client';
import { expect, test } from 'vitest';
import { failure, json, origin } from '../support/origin.js';
import { fakeClock } from '../support/time.js';

test('a private answer goes only to a call with the same headers, concurrent ones too', async () => {
  const server = await origin(({ headers }) => [
    200,
    { 'cache-control': 'Private, max-age=60' },
    headers['x-client-id'] ?? 'nobody',
  ]);
  let serial = 0;
  const api = server.client({
    cache: true,
    identity: { requestId: () => `id-${serial++}`, requestIdHeader: 'X-Call' },
  });
  const ask = async (id) =>
    (await api.get('/', { headers: { 'X-Client-Id': id, traceparent: `00-${serial}` } })).text();
  for (const _ of ['missed', 'cached'])
    expect(await Promise.all(['a', 'b', undefined].map(ask))).toEqual(['a', 'b', 'nobody']);
  expect(server.seen).toHaveLength(3);
});

async function withOAuth(headers) {
  const [clock, provider] = [fakeClock(), { status: 200 }];
  const tokens = await origin((_req, _res, turn) =>
    json({ access_token: `token-${turn}`, expires_in: 10 }, provider.status),
  );
  const server = await origin([200, { vary: 'Authorization', ...headers }]);
  const store = new MemoryCacheStore();
  const clientFor = (more) =>
    createClient({
      baseUrl: server.url,
      cache: { store, clock },
      auth: { clock, oauth2: { tokenUrl: tokens.url, clientId: 'a', clientSecret: 's', ...more } },
    });
  return { clock, provider, server, clientFor };
}

test("entries outlive the client's OAuth token, and belong to its identity", async () => {
  const { clock, server, clientFor } = await withOAuth({ 'cache-control': 'private, max-age=60' });
  const api = clientFor();
  const statusOf = async (client, options) => (await client.get('/', options)).cacheStatus;
  expect(await statusOf(api)).toBe('MISS');
  clock.advance(20_000);
  await api.get('/other');
  expect(server.seen.map(({ headers }) => headers.authorization)).toEqual(['Bearer token-1', 'Bearer token-2']);
  expect([await statusOf(api), await statusOf(clientFor())]).toEqual(['HIT', 'HIT']);
  for (const other of [{ clientId: 'b' }, { clientSecret: 't' }, { scope: 'read' }, { params: { audience: 'x' } }])
    expect(await statusOf(clientFor(other))).toBe('MISS');
  expect(await statusOf(api, { headers: { authorization: 'Bearer own' } })).toBe('MISS');
});

test('a stale answer covers an outage of the token service, and not its refusal', async () => {
  const { clock, provider, clientFor } = await withOAuth({ 'cache-control': 'max-age=1, stale-if-error=600' });
  const api = clientFor();
  await api.get('/');
  clock.advance(20_000);
  provider.status = 503;
  expect((await api.get('/')).cacheStatus).toBe('STALE');
  provider.status = 401;
  expect((await failure(api.get('/'))).code).toBe('token_unavailable');
});

test('shouldRefresh says which answers mean that the token has been refused', async () => {
  const server = await origin(json({ error: 'token_expired' }), json({ ok: true }));
  let serial = 0;
  const shouldRefresh = async (response) => (await response.json()).error === 'token_expired';
  const api = server.client({ auth: { bearer: () => `token-${++serial}`, shouldRefresh } });
  expect(await (await api.fetch('/')).json()).toEqual({ ok: true });
  expect(server.seen.map(({ headers }) => headers.authorization)).toEqual(['Bearer token-1', 'Bearer token-2']);
  expect(() => createClient({ auth: { bearer: 'fixed', shouldRefresh } })).toThrow('a token that can be replaced');
});
