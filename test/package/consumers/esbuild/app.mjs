import { deepStrictEqual, match, ok } from 'node:assert';
import { createHmac } from 'node:crypto';
import express from 'express';
import { BreakerRegistry, GatepackError } from 'gatepack';
import { createClient } from 'gatepack/client';
import { loadConfig } from 'gatepack/config';
import { adminRoutes, jwtAuth, validateInput } from 'gatepack/express';
import required from './required.cjs';

ok(required.GatepackError === GatepackError, 'The bundle holds two copies of the pack.');

const secret = 'a shared secret of at least 32 bytes';
const parts = [{ alg: 'HS256' }, { companyId: 'acme', exp: Date.now() / 1000 + 60 }];
const signed = parts.map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.');
const bearer = `${signed}.${createHmac('sha256', secret).update(signed).digest('base64url')}`;

const app = express().use(adminRoutes({ registry: new BreakerRegistry() }), jwtAuth({ secret }));
app.post('/', validateInput({ schema: { type: 'string', format: 'email' } }), (req, res) => res.json(req.tenant));

const server = app.listen(0, '127.0.0.1', async () => {
  const config = await loadConfig(undefined, { env: {} });
  const client = createClient({
    ...config.client,
    baseUrl: `http://127.0.0.1:${server.address().port}`,
    auth: { bearer },
  });
  match(await (await client.get('/admin')).text(), /<script type="module">/);
  const { data } = await client.post('/', { json: 'ann@example.com', schema: { type: 'object' } });
  deepStrictEqual(data.companyId, 'acme');
  const refused = await client.post('/', { json: 'ann' }).catch((error) => error);
  deepStrictEqual([refused.name, refused.response.status], ['HttpStatusError', 422]);
  await client.close();
  server.close();
});
