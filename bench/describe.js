import express from 'express';
import { MemoryKeyStore } from 'gatepack';
import { apiKeyAuth, describeApi, rateLimit, route } from 'gatepack/express';
import { z } from 'zod';
import { print, quick } from './support/measure.js';

const ROUTES = quick ? 20 : 1000;

const zodSchema = (field) =>
  z.object({
    [field]: z.string().min(1).max(64),
    quantity: z.int().min(1),
    state: z.enum(['open', 'paid']).optional(),
    lines: z.array(z.object({ sku: z.string(), price: z.number() })),
  });

/** Each kind of schema, and the least that any writer of documents must do with one. */
const KINDS = {
  zod: { make: zodSchema, peer: 'z.toJSONSchema', convert: (schema) => z.toJSONSchema(schema, { io: 'input' }) },
  'JSON Schema': {
    // The copy drops the hidden `~standard`, with which zod would be asked again.
    make: (field) => structuredClone(z.toJSONSchema(zodSchema(field), { io: 'input' })),
    peer: 'structuredClone',
    convert: (schema) => structuredClone(schema),
  },
};

function appWith(bodies, answers) {
  const api = route.extend({
    auth: apiKeyAuth(new MemoryKeyStore()),
    rateLimit: rateLimit({ limit: 100, windowMs: 1000 }),
  });
  const app = express();
  for (const [index, body] of bodies.entries()) {
    const guards = api({ permission: `things${index}:write`, body, responseSchemas: { 201: answers[index] } });
    app.post(`/things${index}/:id`, guards, (_req, res) => res.end());
  }
  return app;
}

async function msOf(work) {
  globalThis.gc?.();
  const start = performance.now();
  await work();
  return performance.now() - start;
}

for (const [kind, { make, peer, convert }] of Object.entries(KINDS)) {
  const schemas = (prefix) => Array.from({ length: ROUTES }, (_, index) => make(`${prefix}${index}`));
  const rounds = [];
  // An app is described once, so each side gets schemas that nothing has converted yet.
  for (let round = 0; round < (quick ? 1 : 5); round++) {
    const app = appWith(schemas('body'), schemas('answer'));
    const same = [...schemas('body'), ...schemas('answer')];
    const describe = async () => {
      const { paths } = await describeApi(app);
      if (Object.keys(paths).length !== ROUTES) throw new Error('The document lacks some routes.');
    };
    rounds.push({ describeApi: await msOf(describe), [peer]: await msOf(() => same.map(convert)) });
  }
  print(`Describing ${ROUTES} routes, each with a body and an answer of its own in ${kind}`, 'ms', rounds);
  console.log(`  The first round took ${rounds[0].describeApi.toFixed(1)} ms.`);
}
