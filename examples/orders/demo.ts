import { CircuitBreaker, issueKey, MemoryKeyStore } from 'gatepack';
import { listen } from '../listen.js';
import { orderPlacer } from './orders.js';
import { createPayments } from './payments.js';

export interface DemoOptions {
  framework: string;
  port: number;
  openDurationMs: number;
}

/** Starts the orders API and its downstream, and issues keys to try them with. */
export async function startDemo({ framework, port, openDurationMs }: DemoOptions) {
  const keys = new MemoryKeyStore();
  const writer = await issueKey(keys, { name: 'demo', companyId: 'acme', permissions: ['orders:*'] });
  const reader = await issueKey(keys, { name: 'demo, read-only', companyId: 'acme', permissions: ['orders:read'] });

  const downstream = await listen(createPayments());
  const payments = new CircuitBreaker({ name: 'payments', failureThreshold: 3, openDurationMs });
  const { createApp } = await (framework === 'koa' ? import('./koa.js') : import('./express.js'));
  const api = await listen(createApp({ keys, payments, placeOrder: orderPlacer(downstream.url) }), port);

  return {
    url: api.url,
    paymentsUrl: downstream.url,
    key: writer.key,
    readOnlyKey: reader.key,
    async close() {
      await api.close();
      await downstream.close();
    },
  };
}
