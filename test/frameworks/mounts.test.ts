import { BreakerRegistry, MemoryKeyStore } from 'gatepack';
import koaMount from 'koa-mount';
import { expect, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { listen } from '../support/http.js';

onEveryFramework(({ isKoa, Framework, apiKeyAuth, adminRoutes, handler, step }) => {
  const mount = (prefix, ...stack) => (isKoa ? koaMount(prefix, stack) : Framework.Router().use(prefix, ...stack));
  const skipping = (...paths) => apiKeyAuth(new MemoryKeyStore(), { skip: { paths } });
  const rewrite = (from, to) => step(({ req }) => Object.assign(req, { url: req.url.replace(from, to) }));
  const done = handler(() => ({}));

  async function statuses(stack, paths) {
    const app = stack.reduce((built, middleware) => built.use(middleware), new Framework());
    const server = await listen(isKoa ? app.callback() : app);
    return Promise.all(paths.map(async (path) => (await server.get(path)).status));
  }

  test('under nested mounts, skip goes by the whole path', async () => {
    const auth = skipping('/v1/reports', '/reports', '/api/v1/health');
    const paths = ['/api/v1/reports', '/api/v1', '/api/v1/health', '/api/v1/health/db?a=/v1/reports'];
    expect(await statuses([mount('/api', mount('/v1', auth, done))], paths)).toEqual([401, 401, 200, 200]);
  });

  test('no spelling of a nested path is taken for a shorter one', async () => {
    const decode = step(({ req }) => Object.assign(req, { url: decodeURI(req.url).toLowerCase() }));
    const stack = [decode, mount('/api', mount('/v1', skipping('/v1/reports'), done))];
    const odd = [
      '/api/v1\\reports#',
      '/api\\v1/reports#x',
      'http://localhost/api\\v1/reports',
      '/api/V1/reports',
      '/api/%761/reports',
    ];
    expect(await statuses(stack, odd)).not.toContain(200);
    const repeated = [mount('/v1', mount('/a', mount('/v1', skipping('/v1/a/v1'), done)))];
    expect(await statuses(repeated, ['/v1/a/v1'])).toEqual([200]);
  });

  test('a mount that the request has left again is no part of its path', async () => {
    const passing = step(() => {});
    const outside = [mount('/api', passing), skipping('/api/api', '/api/health'), done];
    expect(await statuses(outside, ['/api/reports', '/api/health'])).toEqual([401, 200]);
    const halfOut = [mount('/api', mount('/v1', passing), skipping('/v1', '/api/v1/health'), done)];
    expect(await statuses(halfOut, ['/api/v1/reports', '/api/v1/health'])).toEqual([401, 200]);
  });

  test('a rewritten request is judged by where it goes', async () => {
    const before = [rewrite('/ping', '/api'), mount('/api', skipping('/ping', '/api/health'), done)];
    expect(await statuses(before, ['/ping/reports', '/ping/health'])).toEqual([401, 200]);
    const auth = skipping('/v1/reports', '/api/v1/health', '/api/v1/old-reports');
    const within = [mount('/api', mount('/v1', rewrite('/old-', '/'), auth, done))];
    expect(await statuses(within, ['/api/v1/old-reports', '/api/v1/old-health'])).toEqual([401, 200]);
  });

  test('the status page is found under nested mounts', async () => {
    const registry = new BreakerRegistry();
    for (const options of [{ registry }, { registry, path: '/ops/admin' }]) {
      const stack = [mount('/ops', mount('/admin', adminRoutes(options)))];
      expect(await statuses(stack, ['/ops/admin', '/ops/admin/', '/ops/admin/status'])).toEqual([200, 200, 401]);
    }
  });
});
