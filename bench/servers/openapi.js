// An Express app behind an OpenAPI document. Arguments: gatepack or peer, and the number of operations.
import express from 'express';
import { ORDER } from '../support/load.js';
import { schema } from '../support/order-schema.js';
import { compete, listen } from '../support/processes.js';

const [library, count] = process.argv.slice(2);
const operation = () => ({
  parameters: [
    { name: 'shop', in: 'path', required: true, schema: { type: 'integer' } },
    { name: 'dry', in: 'query', schema: { type: 'boolean' } },
    { name: 'limit', in: 'query', schema: { type: 'integer', maximum: 100 } },
  ],
  requestBody: { required: true, content: { 'application/json': { schema: { $ref: '#/components/schemas/Order' } } } },
  responses: { 201: { description: 'Placed' } },
});
const document = {
  openapi: '3.0.3',
  info: { title: 'Orders', version: '1' },
  paths: Object.fromEntries(
    Array.from({ length: count }, (_, index) => [`/shops/{shop}/orders${index}`, { post: operation() }]),
  ),
  components: { schemas: { Order: schema } },
};

const GUARDS = {
  async gatepack() {
    const [{ validateOpenApi }, { loadOpenApi }] = await Promise.all([
      import('gatepack/express'),
      import('gatepack/openapi'),
    ]);
    return [validateOpenApi(await loadOpenApi(document))];
  },
  peer: async () => [express.json(), (await import('express-openapi-validator')).middleware({ apiSpec: document })],
};

// The last operation, since a router that tries them in turn is slowest there.
const path = `/shops/7/orders${count - 1}?dry=true&limit=5`;
const app = express();
const { port } = (await listen(app)).address();
const post = (body) =>
  fetch(`http://127.0.0.1:${port}${path}`, { method: 'POST', body, headers: { 'content-type': 'application/json' } });
// Loads fetch itself, before the clock starts.
await (await fetch('data:,')).text();

const began = performance.now();
app.use(await GUARDS[library]());
app.post('/shops/:shop/:list', (req, res) => res.status(201).json({ items: req.body.items.length }));
app.use((error, _req, res, _next) => res.sendStatus(error.status));
await post(ORDER);
const startMs = performance.now() - began;
if ((await post('{}')).ok) throw new Error('A bad order was let in.');
compete({ port, path, startMs });
