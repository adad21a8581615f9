import { ORDER, postOrders } from './support/load.js';
import { contest } from './support/processes.js';

const server = new URL('servers/orders.js', import.meta.url);

for (const [title, framework] of Object.entries({ 'Express 5': 'express', 'Koa 3': 'koa' })) {
  const forms = { gatepack: [framework, 'gatepack'], 'usual stack': [framework, 'usual'], floor: [framework, 'floor'] };
  await contest(`${title}: a guarded POST of ${ORDER.length} bytes`, server, forms, postOrders);
}
