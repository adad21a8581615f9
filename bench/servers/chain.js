// The whole chain on Express. Arguments: gatepack or peers, then the status that every request is to end in.

import { Ajv } from 'ajv';
import express from 'express';
import { expressjwt } from 'express-jwt';
import { rateLimit as peerRateLimit } from 'express-rate-limit';
import { CircuitBreaker } from 'gatepack';
import { circuitBreaker, jwtAuth, rateLimit, validateInput } from 'gatepack/express';
import { SignJWT } from 'jose';
import Opossum from 'opossum';
import { keyPair } from '../../test/support/key-pair.js';
import { ORDER } from '../support/load.js';
import { schema } from '../support/order-schema.js';
import { compete, listen } from '../support/processes.js';

const [library, status] = process.argv.slice(2);
const [pair, other] = [1, 2].map(() => keyPair('rsa', { modulusLength: 2048 }));
const token = await new SignJWT({ companyId: 'acme' })
  .setProtectedHeader({ alg: 'RS256' })
  .setExpirationTime('1h')
  .sign((status === '401' ? other : pair).privateKey);
const limits = { limit: status === '429' ? 1 : 1e9, windowMs: 3_600_000 };
const placeOrder = async (order) => ({ items: order.items.length });

// The peers get the key as a KeyObject, which spares them parsing it for each request.
const STACKS = {
  gatepack() {
    const breaker = new CircuitBreaker();
    if (status === '503') breaker.forceOpen();
    const answer = async (req, res) => res.status(201).json(await placeOrder(req.body));
    return [
      jwtAuth({ key: pair.publicKey }),
      rateLimit(limits),
      validateInput({ schema }),
      circuitBreaker(breaker),
      answer,
    ];
  },
  peers() {
    const [validate, breaker] = [
      new Ajv().compile(schema),
      new Opossum(placeOrder, { timeout: 30_000, resetTimeout: 3_600_000 }),
    ];
    if (status === '503') breaker.open();
    return [
      expressjwt({ secret: pair.publicKey, algorithms: ['RS256'] }),
      peerRateLimit({
        ...limits,
        keyGenerator: (req) => req.auth.companyId,
        standardHeaders: 'draft-8',
        legacyHeaders: false,
      }),
      express.json(),
      (req, res, next) => (validate(req.body) ? next() : res.sendStatus(422)),
      async (req, res) => res.status(201).json(await breaker.fire(req.body)),
      (error, _req, res, _next) => res.status(error.status ?? 503).json({ code: error.code }),
    ];
  },
};

const { port } = (await listen(express().post('/orders', ...STACKS[library]()))).address();
// This uses up a limit of one.
const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' };
await fetch(`http://127.0.0.1:${port}/orders`, { method: 'POST', headers, body: ORDER });
compete({ port, token, status });
