// One route in three forms on two frameworks. Arguments: express or koa, then gatepack, usual or floor.
import { createHash } from 'node:crypto';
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

async function gatepack() {
  const { apiKeyAuth, validateInput, circuitBreaker } = await import(`gatepack/${framework}`);
  return [apiKeyAuth(store), validateInput({ schema }), circuitBreaker(new CircuitBreaker())];
}

function usualParts() {
  const keys = new Map([[record.hash, record]]);
  return {
    validate: new Ajv().compile(schema),
    breaker: new Opossum(placeOrder, { timeout: 30_000 }),
    tenantOf(sent = '') {
      const found = keys.get(createHash('sha256').update(sent).digest('hex'));
      if (!found?.active || found.expiresAt < Date.now()) return undefined;
      return { companyId: found.companyId, permissions: found.permissions };
    },
  };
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

const stack = await STACKS[framework][form]();
const listener =
  framework === 'express'
    ? express().post('/orders', ...stack)
    : stack.reduce((app, step) => app.use(step), new Koa()).callback();
compete({ port: (await listen(listener)).address().port, key });
