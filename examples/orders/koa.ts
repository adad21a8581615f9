import type { RequestListener } from 'node:http';
import Router from '@koa/router';
import {
  apiKeyAuth,
  circuitBreaker,
  getSignal,
  getTenant,
  problemHandler,
  requestContext,
  requirePermission,
  validateInput,
} from 'gatepack/koa';
import Koa from 'koa';
import { type Order, orderSchema, type Services } from './orders.js';

export function createApp({ keys, payments, placeOrder }: Services): RequestListener {
  const router = new Router();
  router.get('/health', (ctx) => {
    ctx.body = { status: 'ok' };
  });
  router.get('/me', (ctx) => {
    ctx.body = getTenant(ctx);
  });
  router.post(
    '/orders',
    requirePermission('orders:write'),
    validateInput({ schema: orderSchema, maxBodyBytes: 16 * 1024 }),
    circuitBreaker(payments, { timeoutMs: 5000 }),
    async (ctx) => {
      ctx.body = await placeOrder(getTenant(ctx).companyId, ctx.request.body as Order, getSignal(ctx));
      ctx.status = 201;
    },
  );

  const app = new Koa();
  app.use(requestContext());
  app.use(problemHandler({ onError: (error) => console.error(String(error)) }));
  app.use(apiKeyAuth(keys, { skip: { methods: ['GET'], paths: ['/health'] } }));
  app.use(router.routes());
  return app.callback();
}
