import { once } from 'node:events';
import KoaRouter from '@koa/router';
import { MemoryKeyStore } from 'gatepack';
import { expect, test } from 'vitest';
import { recordFaults } from '../support/faults.js';
import { onEveryFramework } from '../support/frameworks.js';

const store = new MemoryKeyStore();
const APPS = 100;
const TAILS = ['', '/a', '/b', '/A', '/7'];
const PATHS = [
  ...new Set(TAILS.flatMap((first) => TAILS.map((second) => first + second || '/'))),
  '/a/',
  '/a/a/a',
  '/a/b/7',
];

/** Gives a function that picks from a list, in the same way for the same seed. */
function picker(seed) {
  let state = Math.imul(seed, 0x9e3779b1);
  return (list) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return list[Math.floor((state / 2 ** 32) * list.length)];
  };
}

onEveryFramework(({ isKoa, Framework, apiKeyAuth, checkRoutes }) => {
  const wildcard = !isKoa && Framework().lazyrouter ? '/*' : '/*rest';

  /** In a `careful` app, every route has auth of its own, whatever else is mounted. */
  function generate(seed, careful) {
    const pick = picker(seed);
    const handler = (first, response) => {
      if (isKoa) first.status = 299;
      else response.status(299).end();
    };
    const auth = () =>
      apiKeyAuth(store, pick([{}, {}, {}, {}, { optional: true }, { skip: { paths: [pick(['/', '/a', '/a/b'])] } }]));
    const own = () => (careful || pick([true, false, false]) ? [apiKeyAuth(store)] : []);
    const path = () => pick(['/a', '/b', '/a/b', '/:id', '/a/:id', wildcard, `/a${wildcard}`]);
    const fill = (router, depth) => {
      const steps = [
        () => router.use(auth()),
        () => router.use(pick(['/a', '/:x', '/:x/:y']), auth()),
        () => router[pick(['all', 'get'])](path(), auth()),
      ];
      for (let left = pick([1, 2, 3]); left > 0; left--) pick(steps)();
      const kind = pick(depth === 0 ? ['route', 'router', 'use'] : ['route']);
      const options = {
        strict: pick([false, false, true]),
        [isKoa ? 'sensitive' : 'caseSensitive']: pick([false, true]),
      };
      if (kind === 'router' && isKoa) router.use('/a', fill(new KoaRouter(options), 1).routes());
      else if (kind === 'router') router.use(pick(['/a', '/:org']), fill(Framework.Router(options), 1));
      else if (kind === 'use' && !isKoa) router.use(pick(['/a', ['/a', '/b']]), ...own(), handler);
      else router[pick(['get', 'post', 'all'])](path(), ...own(), handler);
      return router;
    };
    if (!isKoa) return fill(Framework(), 0);
    return new Framework().use(fill(new KoaRouter(pick([{}, {}, { prefix: '/a' }, { exclusive: true }])), 0).routes());
  }

  function faultOf(app) {
    try {
      return checkRoutes(app);
    } catch ({ message }) {
      return message;
    }
  }

  test('no stranger reaches a handler of an app that passes', { timeout: 60_000 }, async () => {
    recordFaults();
    const seeds = Array.from({ length: APPS }, (_, seed) => seed).filter((seed) => !faultOf(generate(seed, false)));
    const reached = [];
    for (const seed of seeds) {
      const server = generate(seed, false).listen(0, '127.0.0.1');
      await once(server, 'listening');
      try {
        for (const method of ['GET', 'POST'])
          for (const path of PATHS) {
            const response = await fetch(`http://127.0.0.1:${server.address().port}${path}`, { method });
            await response.arrayBuffer();
            if (response.status === 299) reached.push(`seed ${seed}: ${method} ${path}`);
          }
      } finally {
        server.close().closeAllConnections();
      }
    }
    expect(reached).toEqual([]);
    expect(seeds.length).toBeGreaterThan(APPS / 4);
    expect(seeds.length).toBeLessThan(APPS);
  });

  test('an app whose every route has auth passes', () => {
    expect(Array.from({ length: APPS }, (_, seed) => faultOf(generate(seed, true))).filter(Boolean)).toEqual([]);
  });
});
