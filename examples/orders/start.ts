import { closeOnSignal } from '../listen.js';
import { startDemo } from './demo.js';

const framework = process.argv[2] ?? 'express';
const port = Number(process.env.PORT || 3000);
const demo = await startDemo({ framework, port, openDurationMs: 10_000 }).catch((error) => {
  console.error(error.code === 'EADDRINUSE' ? `Port ${port} is in use. Set PORT to another.` : String(error));
  process.exit(1);
});
closeOnSignal(demo.close);

const order = (body: string) =>
  `curl -i ${demo.url}/orders -H 'X-API-Key: ${demo.key}' -H 'Content-Type: application/json' -d '${body}'`;

console.log(`The orders API is on ${demo.url} (${framework}). Your key is ${demo.key}

# Place an order: 201
${order('{"sku":"tea","quantity":2}')}

# Break the schema: 422
${order('{"quantity":0}')}

# Leave out the key: 401
curl -i ${demo.url}/me

# Switch the downstream off and order a few times: the circuit opens, and you get 503 with Retry-After
curl -X POST ${demo.paymentsUrl}/off

# Switch it on again: orders go through when Retry-After has passed
curl -X POST ${demo.paymentsUrl}/on
`);
