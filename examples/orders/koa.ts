import type { RequestListener } from 'node:http';
import Router from '@koa/router';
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
} from 'gatepack/koa';
import Koa from 'koa';
import { type Order, orderSchema, placeOrder, readFees } from './orders.js';
import type { Services } from './services.js';

export function createApp({ keys, breakers, payments, flushOnClose, ...limits }: Services): RequestListener {
  const orders = quota(limits.quota);
  const onlyOnce = idempotency(limits.idempotency);
  flushOnClose(orders, onlyOnce);
  const router = new Router();
  router.get('/health', (ctx) => {
    ctx.body = { status: 'ok' };
  });
  router.get('/me', (ctx) => {
    ctx.body = getTenant(ctx);
  });
  router.get('/usage', async (ctx) => {
    ctx.body = await orders.usage(ctx);
  });
  router.get('/fees', async (ctx) => {
    ctx.body = await readFees(payments, getTenant(ctx).companyId);
  });
  router.post(
    '/orders',
    requirePermission('orders:write'),
    validateInput({ schema: orderSchema, maxBodyBytes: 16 * 1024 }),
    onlyOnce,
    orders,
    circuitBreaker(breakers.getOrCreate('orders'), { timeoutMs: 5000 }),
    async (ctx) => {
      ctx.body = await placeOrder(payments, getTenant(ctx).companyId, ctx.request.body as Order, getSignal(ctx));
      ctx.status = 201;
    },
  );

  const app = new Koa();
  app.use(requestContext());
  app.use(problemHandler({ onError: (error) => console.log(`[server log] ${error}`) }));
  app.use(adminRoutes({ registry: breakers, store: keys, manageKeys: true }));
  app.use(apiKeyAuth(keys, { skip: { methods: ['GET', 'HEAD'], paths: ['/health'] } }));
  app.use(rateLimit(limits.rateLimit)).use(concurrencyLimit(limits.concurrencyLimit));
  app.use(keyRoutes({ store: keys }));
  app.use(router.routes());
  return app.callback();
}
