import { EventEmitter } from 'node:events';
import { CircuitBreaker, issueKey, MemoryKeyStore } from 'gatepack';
import * as pack from 'gatepack/express';
import { SignJWT } from 'jose';
import { createMocks } from 'node-mocks-http';
import { describe, expect, test } from 'vitest';
import { eventually } from '../support/time.js';

const store = new MemoryKeyStore();
const { key } = await issueKey(store, { name: 'ci', companyId: 'acme' });
const secret = 'a shared secret of at least 32 bytes';
const token = await new SignJWT({ companyId: 'acme' })
  .setProtectedHeader({ alg: 'HS256' })
  .setExpirationTime('1h')
  .sign(Buffer.from(secret));

// By default its responses emit no events. It remembers an emitter once it is given one, so the default comes first.
describe.each([
  ['on its defaults', {}],
  ['with events', { eventEmitter: EventEmitter }],
])('node-mocks-http, %s', (_, responseOptions) => {
  async function run(middleware, request, handle = (req, res) => res.json({ body: req.body })) {
    const { req, res } = createMocks(request, responseOptions);
    middleware(req, res, (error) => (error ? res.status(500).json(String(error)) : handle(req, res)));
    await eventually(() => expect(res._isEndCalled()).toBe(true), 2000);
    return [res.statusCode, res._getJSONData()];
  }
  const status = async (...args) => (await run(...args))[0];

  test('auth lets in and refuses', async () => {
    expect([
      await status(pack.apiKeyAuth(store), { headers: { 'x-api-key': key } }),
      await status(pack.apiKeyAuth(store, { bearer: true }), { headers: { authorization: `Bearer ${key}` } }),
      await status(pack.jwtAuth({ secret }), { headers: { authorization: `Bearer ${token}` } }),
      await status(pack.requestContext()),
      await status(pack.apiKeyAuth(store)),
      await status(pack.jwtAuth({ secret })),
      await status(pack.requirePermission('a')),
    ]).toEqual([200, 200, 200, 200, 401, 401, 401]);
  });

  test("validateInput judges the mock's body", async () => {
    const input = pack.validateInput({ schema: { type: 'object', required: ['sku'] } });
    for (const headers of [{}, { 'content-type': 'application/json', 'content-length': '13' }]) {
      expect(await run(input, { method: 'POST', headers, body: { sku: 'tea' } })).toEqual([
        200,
        { body: { sku: 'tea' } },
      ]);
      expect(await status(input, { method: 'POST', headers, body: { size: 1 } })).toBe(422);
    }
    expect(await status(input, { method: 'POST', headers: { 'content-type': 'text/csv' }, body: 'a' })).toBe(415);
    expect(await status(input, { method: 'GET' })).toBe(200);
  });

  test("validateInput reads the mock's query, and makes bytes of its body", async () => {
    const input = pack.validateInput({ querySchema: { properties: { n: { type: 'integer' } } }, keepRawBody: true });
    const handle = (req, res) => res.json([pack.getQuery(req), `${req.rawBody}`]);
    expect(await run(input, { method: 'POST', query: { n: '2' }, body: { a: 1 } }, handle)).toEqual([
      200,
      [{ n: 2 }, '{"a":1}'],
    ]);
    expect(await status(input, { query: { n: 'x' } })).toBe(422);
  });

  test('limits count, and a slot comes back', async () => {
    const rate = pack.rateLimit({ limit: 1, windowMs: 60_000 });
    expect([await status(rate), await status(rate)]).toEqual([200, 429]);
    const slots = pack.concurrencyLimit({ max: 1 });
    expect([await status(slots), await status(slots)]).toEqual([200, 200]);
  });

  test('a breaker counts the answer, refuses, and times out', async () => {
    const guard = pack.circuitBreaker(new CircuitBreaker({ failureThreshold: 2 }), { timeoutMs: 20 });
    expect([
      await status(guard, {}, (_req, res) => res.status(500).json({})),
      await status(guard, {}, (req) => pack.getSignal(req)),
      await status(guard),
    ]).toEqual([500, 504, 503]);
  });
});
