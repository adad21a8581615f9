import { createRequire } from 'node:module';
import { join } from 'node:path';
import express5 from 'express';
import express4 from 'express4';
import Koa3 from 'koa';
import Koa2 from 'koa2';
import { expect } from 'vitest';

// If an alias were to miss, the suites would pass on the newest version and show nothing.
const oldest = createRequire(join(process.env.OLDEST_PEERS, 'package.json'));
for (const [name, loaded] of Object.entries({ express4, express: express5, koa2: Koa2, koa: Koa3 }))
  expect(loaded, name).toBe(oldest(name));

// Before 4.18.2, Express passes over a route with more than 100 layers, with or without the pack. `app.all` adds each
// middleware once for every method, which soon makes that many. `route.all` adds it once.
express4.application.all = function all(path, ...stack) {
  this.route(path).all(...stack);
  return this;
};
