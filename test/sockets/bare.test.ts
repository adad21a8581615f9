import connect from 'connect';
import { BreakerRegistry, CircuitBreaker, issueKey, MemoryKeyStore, MemoryUsageStore } from 'gatepack';
import * as pack from 'gatepack/express';
import { loadOpenApi } from 'gatepack/openapi';
import { describe, expect, test } from 'vitest';
import { recordFaults } from '../support/faults.js';
import { listen } from '../support/http.js';
import { secret, signed } from '../support/tokens.js';

const onConnect = (base) => (stack) => stack.reduce((app, each) => app.use(base || '/', each), connect());
const onNode = (stack) => (req, res) => {
  const run = (index) => stack[index](req, res, (error) => (error ? res.writeHead(500).end() : run(index + 1)));
  run(0);
};

describe.each([
  ['Connect', '', onConnect('')],
  ['a mount of Connect', '/api', onConnect('/api')],
  ['node:http', '', onNode],
])('on %s', (name, base, host) => {
  async function start(build, handle = (req) => req.body ?? {}) {
    const store = new MemoryKeyStore();
    const permissions = ['read', 'gatepack:admin', 'keys:read', 'keys:write', 'keys:manage'];
    const { key } = await issueKey(store, { name: 'a', companyId: 'acme', permissions });
    const last = (req, res) => res.end(JSON.stringify(handle(req)));
    const stack = await build(store);
    const { url } = await listen(host(stack.at(-1).length === 4 ? stack : [...stack, last]));
    const send = async (path, headers = {}, body = undefined) => {
      const init = body && { method: 'POST', body: JSON.stringify(body) };
      const all = { ...(body && { 'content-type': 'application/json' }), ...headers };
      const answer = await fetch(new URL(base + path, url), { ...init, headers: all, redirect: 'manual' });
      return { status: answer.status, headers: answer.headers, text: await answer.text() };
    };
    return { send, status: async (...args) => (await send(...args)).status, key: { 'x-api-key': key } };
  }

  test('the whole stack serves, replays and refuses', async () => {
    let runs = 0;
    const { send, status, key } = await start(
      (store) => [
        pack.requestContext(),
        pack.apiKeyAuth(store, { optional: true }),
        pack.jwtAuth({ secret }),
        pack.loadShed(),
        pack.rateLimit({ limit: 50, windowMs: 60_000 }),
        pack.concurrencyLimit({ max: 5 }),
        pack.requirePermission('read'),
        pack.requireAnyPermission('read', 'other'),
        (req, _res, next) => next(void Object.assign(req, { params: { company: 'acme' } })),
        pack.requireTenant({ companyId: 'company' }),
        pack.validateInput({ schema: { type: 'object', required: ['a'] } }),
        pack.idempotency(),
        pack.quota({ limit: 2, period: 'month', store: new MemoryUsageStore() }),
        pack.circuitBreaker(new CircuitBreaker()),
      ],
      (req) => [++runs, req.body.a],
    );
    const token = await signed({ permissions: ['read'], scope: 'read' });
    expect([await status('/a', {}, { a: 1 }), await status('/a', await signed({}), { a: 1 })]).toEqual([401, 403]);
    expect((await send('/a', key, { b: 1 })).text).toContain('required');
    for (const _ of [1, 2]) expect((await send('/a', { ...key, 'idempotency-key': 'k' }, { a: 5 })).text).toBe('[1,5]');
    expect([await status('/a', token, { a: 1 }), await status('/a', token, { a: 1 })]).toEqual([200, 429]);
  });

  test('skip matches the whole path, and a limit counts by address', async () => {
    const { status } = await start((store) => [
      pack.rateLimit({ limit: 3, windowMs: 60_000 }),
      pack.apiKeyAuth(store, { skip: { paths: [`${base}/health`] } }),
    ]);
    const statuses = [];
    for (const path of ['/health?a=1', '/healthy', '/a?/health', '/health']) statuses.push(await status(path));
    expect(statuses).toEqual([200, 401, 401, 429]);
  });

  test('by is given the request, and req.ip takes the place of the address', async () => {
    const { status } = await start(() => [
      (req, _res, next) => next(void Object.assign(req, { ip: req.headers['x-ip'] })),
      pack.rateLimit({ limit: 1, windowMs: 60_000 }),
      pack.rateLimit({ name: 'paths', limit: 1, windowMs: 60_000, by: (req) => req.url }),
    ]);
    const statuses = [];
    for (const [path, host] of [
      ['/a', 1],
      ['/b', 1],
      ['/c', 2],
      ['/a', 3],
    ])
      statuses.push(await status(path, { 'x-ip': `192.0.2.${host}` }));
    expect(statuses).toEqual([200, 429, 200, 429]);
  });

  test('keyRoutes and adminRoutes find their paths', async () => {
    const { send, status, key } = await start((store) => [
      pack.adminRoutes({ registry: new BreakerRegistry(), store, path: `${base}/admin` }),
      pack.apiKeyAuth(store),
      pack.keyRoutes({ store, path: `${base}/keys` }),
    ]);
    expect((await send('/keys?limit=1', key)).text).toContain('"keys":[{');
    expect(await status('/keys', key, { name: 'b' })).toBe(201);
    expect((await send('/admin/')).headers.get('content-type')).toContain('text/html');
    expect([await status('/admin/status'), (await send('/admin/status', key)).text]).toEqual([
      401,
      expect.stringContaining('"breakers"'),
    ]);
  });

  test('validateOpenApi checks security, the path and the query', async () => {
    const parameters = [
      { name: 'id', in: 'path', required: true, schema: { type: 'integer' } },
      { name: 'n', in: 'query', schema: { type: 'integer' } },
    ];
    const api = await loadOpenApi({
      openapi: '3.1.0',
      info: { title: 'a', version: '1' },
      servers: [{ url: base || '/' }],
      components: { securitySchemes: { key: { type: 'apiKey', in: 'header', name: 'X-API-Key' } } },
      security: [{ key: [] }],
      paths: { '/orders/{id}': { get: { parameters, responses: { 200: { description: 'a' } } } } },
    });
    const { send, status, key } = await start(
      (store) => [pack.validateOpenApi(api, { security: { key: pack.apiKeyAuth(store) }, unknownPaths: 'reject' })],
      (req) => [pack.getParams(req).id, pack.getQuery(req).n],
    );
    expect((await send('/orders/7?n=2', key)).text).toBe('[7,2]');
    expect([await status('/orders/7'), await status('/orders/x', key), await status('/b', key)]).toEqual([
      401, 422, 404,
    ]);
  });

  test('route() runs its guards', async () => {
    const query = { type: 'object', properties: { n: { type: 'integer' } } };
    const limits = { rateLimit: pack.rateLimit({ limit: 9, windowMs: 60_000 }), breaker: new CircuitBreaker() };
    const { send, status, key } = await start(
      (store) => [
        pack.route({ auth: pack.apiKeyAuth(store), permission: 'read', query, body: { type: 'object' }, ...limits }),
      ],
      (req) => [pack.getQuery(req).n, req.body],
    );
    expect((await send('/a?n=2', key, { a: 1 })).text).toBe('[2,{"a":1}]');
    expect([await status('/a', {}, {}), await status('/a?n=x', key, {})]).toEqual([401, 422]);
  });

  test('a breaker times out, and then refuses', async () => {
    const guard = pack.circuitBreaker(new CircuitBreaker({ failureThreshold: 1 }), { timeoutMs: 20 });
    const { status } = await start(() => [guard, () => {}]);
    expect([await status('/a'), await status('/a')]).toEqual([504, 503]);
  });

  test.skipIf(name === 'node:http')('problemHandler answers an error', async () => {
    recordFaults();
    const { send } = await start(() => [(_req, _res, next) => next(new Error('broken')), pack.problemHandler()]);
    const { status, headers } = await send('/a');
    expect([status, headers.get('content-type')]).toEqual([500, expect.stringContaining('problem+json')]);
  });
});

test('keyRoutes and adminRoutes serve where Connect has mounted them', async () => {
  const store = new MemoryKeyStore();
  const permissions = ['gatepack:admin', 'keys:manage', 'keys:read'];
  const { key } = await issueKey(store, { name: 'a', companyId: 'acme', permissions });
  const app = connect().use('/ops', pack.adminRoutes({ registry: new BreakerRegistry(), store }));
  const { get } = await listen(app.use(pack.apiKeyAuth(store)).use('/v1/tokens', pack.keyRoutes({ store })));
  for (const path of ['/ops', '/ops/status', '/v1/tokens', '/v1/tokens?limit=1'])
    expect([path, (await get(path, { 'x-api-key': key })).status]).toEqual([path, 200]);
});
