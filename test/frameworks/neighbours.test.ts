import { once } from 'node:events';
import { request } from 'node:http';
import { connect, createServer } from 'node:http2';
import { json } from 'node:stream/consumers';
import Router from '@koa/router';
import compression from 'compression';
import cors from 'cors';
import { CircuitBreaker, currentRequestId, issueKey, MemoryKeyStore } from 'gatepack';
import * as onKoa from 'gatepack/koa';
import helmet from 'helmet';
import Koa from 'koa';
import multer from 'multer';
import passport from 'passport';
import { Strategy } from 'passport-http-bearer';
import { pinoHttp } from 'pino-http';
import { expect, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { listen, verdict } from '../support/http.js';
import { closing } from '../support/needs.js';
import { eventually, never, sleep } from '../support/time.js';

const store = new MemoryKeyStore();
const { key } = await issueKey(store, { name: 'ci', companyId: 'acme', permissions: ['*'] });
const as = { 'x-api-key': key };

passport.use(new Strategy((token, done) => done(null, token === 'session' && { company: 'acme' })));

onEveryFramework(({ pack, isKoa, Framework, native, step, handler }) => {
  /** The routes are two routers deep, under /v1/:company. */
  function mount(common, routes) {
    const inner = isKoa ? new Router() : Framework.Router({ mergeParams: true });
    inner.use(pack.requireTenant({ companyId: 'company' }));
    for (const [method, path, ...stack] of routes) inner[method](path, ...stack);
    if (!isKoa)
      return Framework().use(common).use('/v1', Framework.Router().use('/:company', inner)).use(pack.problemHandler());
    const outer = new Router({ prefix: '/v1' }).use('/:company', inner.routes());
    return [pack.problemHandler(), ...common, outer.routes()]
      .reduce((app, each) => app.use(each), new Framework())
      .callback();
  }

  /** For a middleware that may answer by itself, and never call `next`. */
  const answering = (middleware) =>
    isKoa
      ? (ctx, next) =>
          new Promise((resolve) => middleware(ctx.req, ctx.res.on('finish', resolve), () => resolve(next())))
      : middleware;

  test('among cors, helmet, compression, multer, pino-http, passport and nested routers', async () => {
    const logged = [];
    const breaker = new CircuitBreaker();
    const guard = pack.circuitBreaker(breaker, { timeoutMs: 900 });
    const input = pack.validateInput({ schema: { type: 'object' }, streamContentTypes: ['multipart/form-data'] });
    const session = (req, res, next) =>
      passport.authenticate('bearer', { session: false }, (_error, user) => next(null, Object.assign(req, { user })))(
        req,
        res,
        next,
      );
    const common = [
      pack.requestContext(),
      ...[
        pinoHttp({}, { write: (line) => logged.push(JSON.parse(line)) }),
        helmet(),
        compression({ threshold: 0 }),
      ].map(native),
      answering(cors()),
      native(session),
      step(({ request, req }) => req.user && pack.setTenant(request, { companyId: req.user.company })),
      pack.apiKeyAuth(store),
    ];
    const events = async ({ request, res }) => {
      Object.assign(request, isKoa && { respond: false });
      res.writeHead(200, { 'Content-Type': 'text/event-stream', 'Cache-Control': 'no-transform' }).write('data: 1\n\n');
      await sleep(1000).then(() => res.end('data: 2\n\n'));
    };
    const app = await listen(
      mount(common, [
        ['get', '/me', guard, handler(({ tenant }) => tenant)],
        ['post', '/echo', input, guard, handler(({ body }) => body)],
        [
          'post',
          '/upload',
          input,
          guard,
          native(multer().single('file')),
          handler(({ req }) => [req.file.size, currentRequestId()]),
        ],
        ['get', '/slow', guard, handler(never)],
        ['get', '/events', guard, (first, res) => events({ request: first, res: isKoa ? first.res : res })],
      ]),
    );
    const call = (path, init) => fetch(`${app.url}/v1/${path}`, { ...init, headers: { ...as, ...init?.headers } });

    const preflight = await app.send({
      method: 'OPTIONS',
      path: '/v1/acme/me',
      headers: { origin: 'https://a.example', 'access-control-request-method': 'GET' },
    });
    expect(preflight.status).toBe(204);
    const refused = await app.get('/v1/acme/me');
    expect(verdict(refused)).toEqual([401, 'api_key_missing']);
    expect(refused.headers).toMatchObject({ 'access-control-allow-origin': '*', 'x-frame-options': 'SAMEORIGIN' });
    expect(await app.send({ method: 'HEAD', path: '/v1/acme/me' })).toMatchObject({ status: 401, text: '' });
    expect(await app.send({ method: 'HEAD', path: '/v1/acme/me', headers: as })).toMatchObject({
      status: 200,
      text: '',
    });
    expect((await app.get('/v1/acme/me', { authorization: 'Bearer session' })).json).toEqual({
      companyId: 'acme',
      permissions: [],
    });

    for (const [path, status] of [
      ['other/me', 403],
      ['acme/slow', 504],
    ]) {
      const answer = await call(path, { headers: { 'accept-encoding': 'gzip' } });
      expect([answer.headers.get('content-encoding'), (await answer.json()).status]).toEqual(['gzip', status]);
    }

    const form = new FormData();
    form.set('file', new Blob([Buffer.alloc(300_000)]));
    expect(
      await (await call('acme/upload', { method: 'POST', body: form, headers: { 'x-request-id': 'up' } })).json(),
    ).toEqual([300_000, 'up']);
    expect(await (await call('acme/events')).text()).toBe('data: 1\n\ndata: 2\n\n');

    const expecting = request(`${app.url}/v1/acme/echo`, {
      method: 'POST',
      headers: { ...as, expect: '100-continue', 'content-type': 'application/json' },
    });
    expecting.on('continue', () => expecting.end('{"a":1}'));
    expect(await json((await once(expecting, 'response'))[0])).toEqual({ a: 1 });

    expect(breaker.counts).toMatchObject({ totalSuccesses: 5, totalFailures: 1 });
    await eventually(() =>
      expect(logged.map(({ res }) => res.statusCode)).toEqual([204, 401, 401, 200, 200, 403, 504, 200, 200, 200]),
    );
  });
});

test('on Koa over HTTP/2, a body with no length is checked, and a guard sees the answer', async () => {
  const breaker = new CircuitBreaker();
  const app = new Koa()
    .use(onKoa.validateInput({ maxBodyBytes: 10 }))
    .use(onKoa.circuitBreaker(breaker, { timeoutMs: 50 }));
  app.use((ctx) => (ctx.path === '/slow' ? never() : Object.assign(ctx, { body: { got: ctx.request.body } })));
  const server = closing(createServer(app.callback()).listen(0, '127.0.0.1'));
  await once(server, 'listening');
  const session = closing(connect(`http://127.0.0.1:${server.address().port}`), 'destroy');
  const post = (body, path = '/') =>
    json(session.request({ ':method': 'POST', ':path': path, 'content-type': 'application/json' }).end(body));
  expect([
    await post('[1]'),
    await post(''),
    (await post('[1,2,3,4,5,6]')).code,
    (await post('1', '/slow')).code,
  ]).toEqual([{ got: [1] }, {}, 'body_too_large', 'timeout']);
  expect(breaker.counts).toMatchObject({ totalSuccesses: 2, totalFailures: 1 });
});
