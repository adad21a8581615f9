// One route in several forms on two frameworks. Arguments: express or koa, then a form or a part from below.
import { createHash, hash } from 'node:crypto';
import { bodyParser } from '@koa/bodyparser';
import { Ajv } from 'ajv';
import express from 'express';
import { CachedKeyStore, CircuitBreaker, issueKey, MemoryKeyStore } from 'gatepack';
import { PostgresKeyStore } from 'gatepack/postgres';
import Koa from 'koa';
import Opossum from 'opossum';
import pg from 'pg';
import { schema } from '../support/order-schema.js';
import { compete, listen } from '../support/processes.js';

const [framework, form, databaseUrl] = process.argv.slice(2);

// With a database URL as a third argument, the keys are in PostgreSQL, behind the cache.
const pool = databaseUrl && new pg.Pool({ connectionString: databaseUrl });
const store = pool ? new CachedKeyStore(await PostgresKeyStore.open(pool)) : new MemoryKeyStore();
const { key, record } = await issueKey(store, { name: 'bench', companyId: 'acme', permissions: ['orders:write'] });
const placeOrder = async (order) => ({ items: order.items.length });

async function gatepack(sheds) {
  const { apiKeyAuth, validateInput, circuitBreaker, loadShed } = await import(`gatepack/${framework}`);
  return [
    apiKeyAuth(store),
    ...(sheds ? [loadShed()] : []),
    validateInput({ schema }),
    circuitBreaker(new CircuitBreaker()),
  ];
}

async function asRoute() {
  const { apiKeyAuth, route } = await import(`gatepack/${framework}`);
  return route({ auth: apiKeyAuth(store), body: schema, breaker: new CircuitBreaker() });
}

function usualParts(digest = (sent) => createHash('sha256').update(sent).digest('hex')) {
  const keys = new Map([[record.hash, record]]);
  return {
    validate: new Ajv().compile(schema),
    breaker: new Opossum(placeOrder, { timeout: 30_000 }),
    tenantOf(sent = '') {
      const found = keys.get(digest(sent));
      if (!found?.active || found.expiresAt < Date.now()) return undefined;
      return { companyId: found.companyId, permissions: found.permissions };
    },
  };
}

/** Only the work that no guard could avoid: hash the key, parse, walk for hazards, run the schema, note the call's start. */
function limitParts() {
  const { tenantOf, validate } = usualParts((sent) => hash('sha256', sent));
  const isSound = (value, depth) => {
    if (typeof value === 'number') return Math.abs(value) <= Number.MAX_SAFE_INTEGER;
    if (typeof value !== 'object' || value === null) return true;
    if (Array.isArray(value)) return depth < 256 && value.every((item) => isSound(item, depth + 1));
    for (const name in value) if (name === '__proto__' || !isSound(value[name], depth + 1)) return false;
    return depth < 256;
  };
  const calls = new Set();
  const begin = () => {
    const call = { startedAt: performance.now() };
    calls.add(call);
    return () => calls.delete(call);
  };
  return { tenantOf, begin, accepts: (body) => isSound(body, 0) && validate(body) };
}

function readJson(req, done) {
  const chunks = [];
  req.on('data', (chunk) => chunks.push(chunk));
  req.on('end', () => done(JSON.parse(Buffer.concat(chunks).toString())));
}

const answerOnExpress = (place) => async (req, res) => res.status(201).json(await place(req.body));
const answerOnKoa = (place) => async (ctx) => {
  ctx.status = 201;
  ctx.body = await place(ctx.request.body);
};

const STACKS = {
  express: {
    gatepack: async () => [...(await gatepack()), answerOnExpress(placeOrder)],
    route: async () => [await asRoute(), answerOnExpress(placeOrder)],
    shed: async () => [...(await gatepack(true)), answerOnExpress(placeOrder)],
    limit({ tenantOf, begin, accepts } = limitParts()) {
      const auth = (req, res, next) => {
        req.tenant = tenantOf(req.headers['x-api-key']);
        return req.tenant ? next() : res.sendStatus(401);
      };
      const check = (req, res, next) =>
        readJson(req, (body) => {
          req.body = body;
          return accepts(body) ? next() : res.sendStatus(422);
        });
      const guard = (_req, res, next) => {
        res.on('close', begin());
        next();
      };
      return [auth, check, guard, answerOnExpress(placeOrder)];
    },
    usual({ tenantOf, validate, breaker } = usualParts()) {
      const auth = (req, res, next) => {
        const tenant = tenantOf(req.headers['x-api-key']);
        if (!tenant) return res.sendStatus(401);
        req.tenant = tenant;
        next();
      };
      const check = (req, res, next) => (validate(req.body) ? next() : res.sendStatus(422));
      return [auth, express.json(), check, answerOnExpress((order) => breaker.fire(order))];
    },
    floor() {
      const read = (req, _res, next) =>
        readJson(req, (body) => {
          req.body = body;
          next();
        });
      return [read, answerOnExpress(placeOrder)];
    },
  },
  koa: {
    gatepack: async () => [...(await gatepack()), answerOnKoa(placeOrder)],
    route: async () => [await asRoute(), answerOnKoa(placeOrder)],
    shed: async () => [...(await gatepack(true)), answerOnKoa(placeOrder)],
    limit({ tenantOf, begin, accepts } = limitParts()) {
      const auth = (ctx, next) => {
        ctx.state.tenant = tenantOf(ctx.req.headers['x-api-key']) ?? ctx.throw(401);
        return next();
      };
      const check = async (ctx, next) => {
        ctx.request.body = await new Promise((resolve) => readJson(ctx.req, resolve));
        return accepts(ctx.request.body) ? next() : ctx.throw(422);
      };
      const guard = (_ctx, next) => {
        const end = begin();
        return next().then(end);
      };
      return [auth, check, guard, answerOnKoa(placeOrder)];
    },
    usual({ tenantOf, validate, breaker } = usualParts()) {
      const auth = (ctx, next) => {
        ctx.state.tenant = tenantOf(ctx.get('x-api-key')) ?? ctx.throw(401);
        return next();
      };
      const check = (ctx, next) => (validate(ctx.request.body) ? next() : ctx.throw(422));
      return [auth, bodyParser(), check, answerOnKoa((order) => breaker.fire(order))];
    },
    floor() {
      const read = async (ctx, next) => {
        ctx.request.body = await new Promise((resolve) => readJson(ctx.req, resolve));
        return next();
      };
      return [read, answerOnKoa(placeOrder)];
    },
  },
};

/** The limit, with one of its three middlewares replaced by the pack's. */
async function limitWith(part) {
  const { circuitBreaker } = await import(`gatepack/${framework}`);
  const [auth, input, guard] = await gatepack();
  const untimed = circuitBreaker(new CircuitBreaker(), { timeoutMs: Infinity });
  return STACKS[framework]
    .limit()
    .with(...{ auth: [0, auth], input: [1, input], guard: [2, guard], untimed: [2, untimed] }[part]);
}

const stack = await (STACKS[framework][form]?.() ?? limitWith(form));
const listener =
  framework === 'express'
    ? express().post('/orders', ...stack)
    : stack.reduce((app, step) => app.use(step), new Koa()).callback();
compete({ port: (await listen(listener)).address().port, key });
