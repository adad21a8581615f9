import { postOrders } from './support/load.js';
import { contest } from './support/processes.js';

await contest(
  "Koa 3: the limit, and the limit with one of the pack's middlewares in place of its own",
  new URL('servers/orders.js', import.meta.url),
  {
    limit: ['koa', 'limit'],
    apiKeyAuth: ['koa', 'auth'],
    validateInput: ['koa', 'input'],
    circuitBreaker: ['koa', 'guard'],
    'that, with no timer': ['koa', 'untimed'],
  },
  postOrders,
);
