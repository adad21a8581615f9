import type { RequestListener } from 'node:http';
import express from 'express';
import {
  apiKeyAuth,
  circuitBreaker,
  getSignal,
  getTenant,
  problemHandler,
  requestContext,
  requirePermission,
  validateInput,
} from 'gatepack/express';
import { orderSchema, type Services } from './orders.js';

export function createApp({ keys, payments, placeOrder }: Services): RequestListener {
  const app = express();
  app.use(requestContext());
  app.get('/health', (_req, res) => res.json({ status: 'ok' }));

  app.use(apiKeyAuth(keys));
  app.get('/me', (req, res) => res.json(getTenant(req)));
  app.post(
    '/orders',
    requirePermission('orders:write'),
    validateInput({ schema: orderSchema, maxBodyBytes: 16 * 1024 }),
    circuitBreaker(payments, { timeoutMs: 5000 }),
    async (req, res) => {
      res.status(201).json(await placeOrder(getTenant(req).companyId, req.body, getSignal(req)));
    },
  );

  app.use(problemHandler({ onError: (error) => console.error(String(error)) }));
  return app;
}
