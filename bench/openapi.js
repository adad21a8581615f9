import { postOrders } from './support/load.js';
import { contest } from './support/processes.js';

const server = new URL('servers/openapi.js', import.meta.url);
const contenders = {
  gatepack: ['gatepack', '10'],
  'with 1000 operations': ['gatepack', '1000'],
  'express-openapi-validator': ['peer', '10'],
  'the same, with 1000': ['peer', '1000'],
};
const starts = new Map();
await contest(
  'Express 5: a POST with path and query parameters, checked against 10 operations',
  server,
  contenders,
  (contender, ms) => {
    starts.set(contender.name, contender.hello.startMs);
    return postOrders(contender, ms);
  },
);
console.log('\nFrom the import of the library to the first answer');
for (const [name, ms] of starts) console.log(`  ${name.padEnd(28)} ${ms.toFixed(0)} ms`);
