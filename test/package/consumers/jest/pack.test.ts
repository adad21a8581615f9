import { generateKeyPairSync, sign } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import type { AddressInfo } from 'node:net';
import { gzipSync } from 'node:zlib';
import express from 'express';
import { BreakerRegistry, CircuitBreaker, CircuitOpenError, issueKey } from 'gatepack';
import { createClient } from 'gatepack/client';
import { loadConfig } from 'gatepack/config';
import { adminRoutes, apiKeyAuth, circuitBreaker, jwtAuth, problemHandler, validateInput } from 'gatepack/express';
import { SqliteKeyStore } from 'gatepack/sqlite';
import request from 'supertest';

async function withServer(app: express.Express, work: (url: string) => Promise<void>) {
  const server = app.listen(0, '127.0.0.1');
  await once(server, 'listening');
  await work(`http://127.0.0.1:${(server.address() as AddressInfo).port}`).finally(() =>
    server.close().closeAllConnections(),
  );
}

test('keys, schemas, breakers and the status page', async () => {
  const store = await SqliteKeyStore.open(':memory:');
  const { key } = await issueKey(store, { name: 'ci', companyId: 'acme', expiresAt: new Date(Date.now() + 60_000) });
  const breaker = new CircuitBreaker();
  const app = express().use(adminRoutes({ registry: new BreakerRegistry() }), apiKeyAuth(store));
  app.post('/', validateInput({ schema: { required: ['sku'] } }), circuitBreaker(breaker), (req, res) => {
    res.json([req.tenant?.companyId, req.body]);
  });
  await withServer(app.use(problemHandler()), async (url) => {
    const post = () => request(url).post('/').set('X-API-Key', key);
    await post()
      .send({ sku: 'tea' })
      .expect(200, ['acme', { sku: 'tea' }]);
    await post().send({}).expect(422);
    await post().type('json').send('{').expect(400);
    await request(url).post('/').expect(401);
    await request(url).get('/admin').expect(200);
    breaker.forceOpen();
    await post().send({ sku: 'tea' }).expect(503);
  });
  await expect(breaker.execute(() => 1)).rejects.toBeInstanceOf(CircuitOpenError);
  await store.close();
});

test('tokens, with a key in the options and with published keys', async () => {
  const { publicKey, privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const tokenFor = (exp: number) => {
    const parts = [{ alg: 'RS256' }, { companyId: 'acme', exp }];
    const signed = parts.map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.');
    return `${signed}.${sign('sha256', Buffer.from(signed), privateKey).toString('base64url')}`;
  };
  const app = express().get('/keys', (_req, res) => void res.json({ keys: [publicKey.export({ format: 'jwk' })] }));
  await withServer(app, async (url) => {
    for (const [index, keys] of [{ key: publicKey }, { jwksUri: `${url}/keys` }].entries()) {
      app.get(
        `/${index}`,
        jwtAuth({ ...keys, issuer: false, audience: false }),
        (req, res) => void res.json(req.tenant),
      );
      const get = (exp: number) => request(url).get(`/${index}`).auth(tokenFor(exp), { type: 'bearer' });
      expect((await get(Date.now() / 1000 + 60)).body.companyId).toBe('acme');
      expect((await get(1)).body.code).toBe('token_expired');
    }
  });
});

test('the client, set up from a YAML file', async () => {
  writeFileSync('gatepack.yaml', 'client: { timeout: 5s, cache: true }');
  const app = express().use(validateInput(), (req, res) => {
    res
      .set({ 'Content-Encoding': 'gzip', 'Cache-Control': 'max-age=60' })
      .send(gzipSync(JSON.stringify(req.body ?? [])));
  });
  await withServer(app, async (baseUrl) => {
    const client = createClient({ ...(await loadConfig()).client, baseUrl });
    expect((await client.post('/', { json: [1], compress: true, schema: { type: 'array' } })).data).toEqual([1]);
    const headers = { 'content-type': 'application/json' };
    expect(await (await client.fetch('/', { method: 'POST', headers, body: '[2]' })).text()).toBe('[2]');
    expect([(await client.get('/')).cacheStatus, (await client.get('/')).cacheStatus]).toEqual(['MISS', 'HIT']);
    await client.close();
  });
});
