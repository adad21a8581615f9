import { ORDER, postOrders } from './support/load.js';
import { contest } from './support/processes.js';

const server = new URL('servers/orders.js', import.meta.url);
const FORMS = {
  gatepack: 'gatepack',
  limit: 'limit',
  'usual stack': 'usual',
  floor: 'floor',
  'with loadShed': 'shed',
  'route()': 'route',
};

for (const [title, framework] of Object.entries({ 'Express 5': 'express', 'Koa 3': 'koa' })) {
  const forms = Object.fromEntries(Object.entries(FORMS).map(([name, form]) => [name, [framework, form]]));
  await contest(`${title}: a guarded POST of ${ORDER.length} bytes`, server, forms, postOrders);
}
