import type { RequestListener } from 'node:http';
import express from 'express';
import {
  adminRoutes,
  apiKeyAuth,
  circuitBreaker,
  concurrencyLimit,
  getSignal,
  getTenant,
  idempotency,
  keyRoutes,
  problemHandler,
  quota,
  rateLimit,
  requestContext,
  requirePermission,
  validateInput,
} from 'gatepack/express';
import { orderSchema, placeOrder, readFees } from './orders.js';
import type { Services } from './services.js';

export function createApp({ keys, breakers, payments, flushOnClose, ...limits }: Services): RequestListener {
  const orders = quota(limits.quota);
  const onlyOnce = idempotency(limits.idempotency);
  flushOnClose(orders, onlyOnce);
  const app = express();
  app.use(requestContext());
  app.get('/health', (_req, res) => res.json({ status: 'ok' }));
  app.use(adminRoutes({ registry: breakers, store: keys, manageKeys: true }));

  app.use(apiKeyAuth(keys));
  app.use(rateLimit(limits.rateLimit), concurrencyLimit(limits.concurrencyLimit));
  app.use(keyRoutes({ store: keys }));
  app.get('/usage', async (req, res) => res.json(await orders.usage(req)));
  app.get('/me', (req, res) => res.json(getTenant(req)));
  app.get('/fees', async (req, res) => res.json(await readFees(payments, getTenant(req).companyId)));
  app.post(
    '/orders',
    requirePermission('orders:write'),
    validateInput({ schema: orderSchema, maxBodyBytes: 16 * 1024 }),
    onlyOnce,
    orders,
    circuitBreaker(breakers.getOrCreate('orders'), { timeoutMs: 5000 }),
    async (req, res) => {
      res.status(201).json(await placeOrder(payments, getTenant(req).companyId, req.body, getSignal(req)));
    },
  );

  app.use(problemHandler({ onError: (error) => console.log(`[server log] ${error}`) }));
  return app;
}
