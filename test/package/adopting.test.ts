// The page on adopting the pack, run as it stands, beside an app's own parser, sign-in and error format.
import { bodyParser } from '@koa/bodyparser';
import Router from '@koa/router';
import express from 'express';
import { CircuitBreaker, issueKey, MemoryKeyStore } from 'gatepack';
import * as expressPack from 'gatepack/express';
import * as koaPack from 'gatepack/koa';
import Koa from 'koa';
import { Passport } from 'passport';
import { expect, test } from 'vitest';
import { listen } from '../support/http.js';
import { runSample } from '../support/run-sample.js';
import { samplesUnder } from './samples.js';

const schema = { type: 'object', required: ['sku'] };
const user = { companyId: 7, permissions: [] };
const store = new MemoryKeyStore();
const { key } = await issueKey(store, { name: 'ci', companyId: 'acme' });
const [withKey, signedIn] = [{ 'x-api-key': key }, { cookie: 'session' }];
const outcome = ({ status, json }) => [status, json];
const ownError = { error: expect.any(String) };

async function startExpress() {
  const [app, errors, passport] = [express(), [], new Passport()];
  const [errorFormat] = samplesUnder('adopting.md', 'Keep your error format');
  // The page puts the error handler below the routes, so it is caught here and mounted last.
  const onReject = new Function('app', `${errorFormat}; return onReject;`)({ use: (handler) => errors.push(handler) });
  passport.deserializeUser((_id, done) => done(null, user));
  app.use((req, _res, next) => {
    req.session = req.headers.cookie ? { passport: { user: 1 } } : {};
    next();
  });
  const scope = {
    ...expressPack,
    ...{ app, express, passport, store, schema, onReject, CircuitBreaker },
    createOrder: (req, res) => res.status(201).json(req.body),
    listPrices: (req, res) => res.status(req.query.fail ? 500 : 200).json(expressPack.getTenant(req).companyId),
  };
  for (const heading of ["Check one route's input", 'Add keys beside passport', 'Add a limit and a breaker'])
    await runSample('adopting.md', heading, scope);
  return listen(app.use(errors));
}

test("on Express, the schema checks what express.json parsed, and refusals have the app's own format", async () => {
  const app = await startExpress();
  expect(outcome(await app.post('{"sku":"tea"}', {}, '/orders'))).toEqual([201, { sku: 'tea' }]);
  expect(outcome(await app.post('{}', {}, '/orders'))).toEqual([422, ownError]);
  expect(outcome(await app.post('sku', { 'content-type': 'text/plain' }, '/orders'))).toEqual([415, ownError]);
  expect(outcome(await app.post('{', {}, '/orders'))).toEqual([400, ownError]);
});

test('on Express, a key or a passport session gets in, and each company has a limit of its own', async () => {
  const app = await startExpress();
  expect(outcome(await app.get('/api/prices'))).toEqual([401, ownError]);
  for (let call = 0; call < 100; call++) expect(outcome(await app.get('/api/prices', withKey))).toEqual([200, 'acme']);
  // The bucket refills while the test runs, so the first refusal may come a few calls later.
  const more = await Promise.all(Array.from({ length: 50 }, () => app.get('/api/prices', withKey)));
  expect(more.map(outcome)).toContainEqual([429, ownError]);
  expect(outcome(await app.get('/api/prices', signedIn))).toEqual([200, '7']);
});

test("on Express, an open circuit answers in the app's own format, with Retry-After", async () => {
  const app = await startExpress();
  for (let call = 0; call < 5; call++) await app.get('/api/prices?fail=1', withKey);
  const refused = await app.get('/api/prices', withKey);
  expect([...outcome(refused), Number(refused.headers['retry-after']) > 0]).toEqual([503, ownError, true]);
});

test('on Koa, the same steps work on a route of @koa/router', async () => {
  const koa = new Koa().use((ctx, next) => {
    if (ctx.headers.cookie) ctx.state.user = user;
    return next();
  });
  await runSample('adopting.md', 'On Koa, with @koa/router', {
    ...koaPack,
    ...{ app: koa, Router, bodyParser, store, schema },
    yourErrorMiddleware: (ctx, next) =>
      next().catch(({ status, message }) => Object.assign(ctx, { status, body: { error: message } })),
    createOrder: (ctx) => Object.assign(ctx, { status: 201, body: [koaPack.getTenant(ctx).companyId] }),
  });
  const app = await listen(koa.callback());
  const order = async (body, headers, path = '/api/orders') => outcome(await app.post(body, headers, path));
  expect(await order('{"sku":"tea"}', withKey)).toEqual([201, ['acme']]);
  expect(await order('{"sku":"tea"}', signedIn)).toEqual([201, ['7']]);
  expect(await order('{}', withKey)).toEqual([422, ownError]);
  expect(await order('{"sku":"tea"}', {}, '/API/orders')).toEqual([401, ownError]);
});
