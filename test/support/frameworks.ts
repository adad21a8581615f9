import { bodyParser } from '@koa/bodyparser';
import Router from '@koa/router';
import express5 from 'express';
import express4 from 'express4';
import * as expressPack from 'gatepack/express';
import * as koaPack from 'gatepack/koa';
import Koa3 from 'koa';
import Koa2 from 'koa2';
import { describe } from 'vitest';
import { listen } from './http.js';

/**
 * Each framework behind one shape, so that a suite is written once.
 * A handler is given `{ request, req, res, tenant, apiKey, body, rawBody, status() }`, and returns the answer's body.
 */
function onExpress(name, express) {
  const answer = async (handle, req, res, error) => {
    const { tenant, apiKey, body, rawBody } = req;
    const status = (code) => res.status(code);
    const result = await handle({ request: req, req, res, tenant, apiKey, body, rawBody, status }, error);
    if (result?.pipe) res.flushHeaders();
    if (result?.pipe) result.pipe(res);
    else res.json(result ?? {});
  };
  const pack = expressPack;
  return {
    name,
    pack,
    isKoa: false,
    Framework: express,
    jsonParser: () => express.json(),
    handler: (handle) => (req, res, next) => answer(handle, req, res).catch(next),
    rejecter: (handle) => (req, res, error) => answer(handle, req, res, error),
    step: (run) => (req, res, next) => Promise.resolve(run({ request: req, req, res })).then(() => next(), next),
    native: (middleware) => middleware,
    build(stack, { path = /.*/, problems } = {}) {
      const errors = [];
      const app = express().set('env', 'test');
      app.all(path, ...stack);
      if (problems) app.use(pack.problemHandler({ onError: (error) => errors.push(error) }));
      app.use((error, _req, _res, next) => {
        errors.push(error);
        next(error);
      });
      return { listener: app, errors };
    },
  };
}

function onKoa(name, Koa) {
  const answer = async (handle, ctx, error) => {
    const { req, res, state, request } = ctx;
    const status = (code) => Object.assign(ctx, { status: code });
    const { body, rawBody } = request;
    ctx.body = (await handle({ request: ctx, req, res, ...state, body, rawBody, status }, error)) ?? {};
  };
  const pack = koaPack;
  return {
    name,
    pack,
    isKoa: true,
    Framework: Koa,
    jsonParser: () => bodyParser(),
    handler: (handle) => (ctx) => answer(handle, ctx),
    rejecter: (handle) => (ctx, error) => answer(handle, ctx, error),
    step: (run) => async (ctx, next) => {
      await run({ request: ctx, req: ctx.req, res: ctx.res });
      await next();
    },
    native: (middleware) => async (ctx, next) => {
      await new Promise((resolve, reject) =>
        middleware(ctx.req, ctx.res, (error) => (error ? reject(error) : resolve())),
      );
      await next();
    },
    build(stack, { path = /.*/, problems } = {}) {
      const errors = [];
      const app = new Koa().on('error', (error) => errors.push(error));
      if (problems) app.use(pack.problemHandler());
      app.use(new Router().all(path, ...stack).routes());
      return { listener: app.callback(), errors };
    },
  };
}

const FRAMEWORKS = [
  onExpress('Express 4', express4),
  onExpress('Express 5', express5),
  onKoa('Koa 2', Koa2),
  onKoa('Koa 3', Koa3),
];

/** Runs a suite on each framework. `serve(middlewares, handler, options)` starts an app; `errors` is what it heard of. */
export function onEveryFramework(suite) {
  describe.each(FRAMEWORKS)('$name', (framework) => {
    const serve = async (middlewares, handle = ({ tenant, body }) => ({ tenant, body }), options = {}) => {
      const { listener, errors } = framework.build([...middlewares, framework.handler(handle)], options);
      return { ...(await listen(listener)), errors };
    };
    suite({ ...framework, ...framework.pack, serve });
  });
}
