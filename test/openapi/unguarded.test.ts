// Wherever the guard and the router could disagree, a secured handler must not answer a stranger in silence.
import KoaRouter from '@koa/router';
import cors from 'cors';
import fc from 'fast-check';
import { issueKey, MemoryKeyStore } from 'gatepack';
import { loadOpenApi } from 'gatepack/openapi';
import koaMount from 'koa-mount';
import { describe, expect, test, vi } from 'vitest';
import { Router } from '../../src/openapi/router.js';
import { recordFaults } from '../support/faults.js';
import { onEveryFramework } from '../support/frameworks.js';
import { fuzz } from '../support/fuzz.js';
import { listen, verdict } from '../support/http.js';
import { apiOf } from '../support/openapi.js';

const store = new MemoryKeyStore();
const { key } = await issueKey(store, { name: 'a', companyId: 'acme' });
const KEY = { 'x-api-key': key };
const security = [{ key: [] }];
const [secured, open] = [{ get: { security } }, { get: {} }];
const codes = (faults) => faults.map(({ code }) => code);

onEveryFramework(({ isKoa, Framework, handler, serve, pack, validateOpenApi, apiKeyAuth, getOperation }) => {
  const guardOf = (api, options) => validateOpenApi(api, { security: { key: apiKeyAuth(store) }, ...options });

  /** Routes under a prefix. The guard is on the app, in the router, or on each route. */
  function start(guard, place, prefix, routes, { sensitive = false, viaMount = false } = {}) {
    const app = isKoa ? Object.assign(new Framework(), { silent: true }) : Framework().set('env', 'test');
    const router = isKoa ? new KoaRouter({ prefix: viaMount ? '' : prefix, sensitive }) : Framework.Router();
    if (place !== 'route') (place === 'app' ? app : router).use(guard);
    for (const [path, handle] of routes) router.get(path, ...(place === 'route' ? [guard] : []), handler(handle));
    if (!isKoa) return listen(app.use(prefix || '/', router));
    return listen(app.use(viaMount ? koaMount(prefix || '/', router.routes()) : router.routes()).callback());
  }
  const payroll = [['/payroll', () => 'secret']];

  describe.each(['router', 'route'])('with the guard on the %s', (place) => {
    test.each([
      ['/api', { '/payroll': secured }, [], '/api/payroll'],
      ['/api/v1', { '/payroll': secured }, [{ url: '/v1' }], '/api/v1/payroll'],
      ['/hr', { '/payroll': secured }, [{ url: '/v1' }], '/hr/payroll'],
      ['/:org', { '/payroll': secured, '/help/{page}': open }, [], '/help/payroll'],
      ['/:org', { '/{org}/payroll': secured, '/{org}': open }, [], '/acme/payroll'],
      ['/admin', { '/admin/payroll': secured, '/payroll': open }, [], '/admin/payroll'],
    ])('under %s, %j is guarded', async (prefix, paths, servers, path) => {
      recordFaults();
      const app = await start(guardOf(await apiOf(paths, { servers })), place, prefix, payroll);
      expect([(await app.get(path)).status, (await app.get(path, KEY)).status]).toEqual([401, 200]);
    });
  });

  test('a basePath of "/" does not let a template swallow a fixed mount', async () => {
    const guard = guardOf(await apiOf({ '/payroll': secured, '/{owner}/{repo}': open }), { basePath: '/' });
    const app = await start(guard, 'router', '/api', payroll, { viaMount: true });
    expect([(await app.get('/api/payroll')).status, (await app.get('/api/payroll', KEY)).status]).toEqual([401, 200]);
  });

  test("a guard that is mounted at the start of its server's path leaves other versions alone", async () => {
    const api = await apiOf({ '/{owner}/{repo}': secured }, { servers: [{ url: '/api/v1' }] });
    const app = await start(
      guardOf(api, { unknownPaths: 'pass' }),
      'router',
      '/api',
      [
        ['/v2/users', () => 'open'],
        ['/v1/:owner/:repo', () => 'secret'],
      ],
      { viaMount: true },
    );
    expect([(await app.get('/api/v2/users')).status, (await app.get('/api/v1/a/b')).status]).toEqual([200, 401]);
  });

  test.each([{ ...open, security: [] }, { ...open, security: [{}] }, { get: { securty: [] } }])(
    'the slip in %j does not lift the security of the document',
    async (item) => {
      const faults = recordFaults();
      const app = await start(guardOf(await apiOf({ '/payroll': item }, { security })), 'app', '', payroll);
      expect([(await app.get('/payroll')).status, codes(faults)]).toEqual([401, ['document_slip']]);
    },
  );

  test('an open wildcard with nothing to take does not hide a secured operation', async () => {
    const guard = guardOf(await apiOf({ '/docs/*': open, '/{account}': secured }));
    const app = await start(guard, 'app', '', [['/:account', () => 'secret']]);
    expect([(await app.get('/docs')).status, (await app.get('/docs/')).status]).toEqual([401, 400]);
  });

  test.runIf(!isKoa)('a long path under a wildcard mount is looked up a bounded number of times', async () => {
    const guard = guardOf(await apiOf({ '/payroll': secured }));
    const app = await listen(Framework().use(/.*/, guard));
    const find = vi.spyOn(Router.prototype, 'find');
    const { status } = await app.get(`${'/a'.repeat(500)}/payroll`);
    const count = find.mock.calls.length;
    find.mockRestore();
    expect(status).toBe(401);
    expect(count).toBeGreaterThan(0);
    expect(count).toBeLessThan(100);
  });

  test('an open path that stands for a whole URL does not claim the routes of the app', async () => {
    const guard = guardOf(await apiOf({ '/<upload_url>': { put: {} }, '/payroll': secured }), { unknownPaths: 'pass' });
    const app = await start(guard, 'app', '', [['/health', () => 'ok']]);
    expect((await app.get('/health')).status).toBe(200);
  });

  test.skipIf(isKoa)('a wildcard at the end of a mount is no prefix', async () => {
    const api = await apiOf({ '/public/users': open, '/users': secured, '/users/{id}': secured });
    const rest = Framework.query ? '*' : '*rest';
    const app = await listen(
      Framework().use(
        `/api/${rest}`,
        guardOf(api),
        handler(() => {}),
      ),
    );
    const answers = await Promise.all(
      ['/api/public/users', '/api/users', '/api/users/a%2Fb'].map((path) => app.get(path)),
    );
    expect(answers.map(({ status }) => status)).toEqual([200, 401, 401]);
  });

  test('a request that could be for two operations is refused, until basePath says which', async () => {
    const faults = recordFaults();
    const api = await apiOf({ '/payroll': secured, '/public/payroll': open });
    const doubtful = await start(guardOf(api), 'router', '/:org', payroll);
    const settled = await start(guardOf(api, { basePath: '/{org}' }), 'router', '/:org', payroll);
    expect([
      verdict(await doubtful.get('/public/payroll')),
      (await settled.get('/public/payroll')).status,
      codes(faults),
    ]).toEqual([[400, 'path_ambiguous'], 401, ['mount_ambiguous']]);
  });

  test.each(["/en'/xpayroll#", "http://host/en'/x/payroll", '/en//a@b/payroll#'])(
    '%s misleads neither the guard, nor a skip, nor the key routes',
    async (target) => {
      const app = await start(guardOf(await apiOf({ '/{lang}/payroll': secured })), 'app', '/:lang', payroll);
      const skipping = await serve([apiKeyAuth(store, { skip: { paths: ['/en%27', '/en'] } })]);
      const keys = await serve([pack.keyRoutes({ store, path: '/en%27' })], () => 'passed');
      expect([
        verdict(await app.get(target)),
        (await skipping.get(target)).status,
        (await keys.get(target)).status,
      ]).toEqual([[400, 'path_ambiguous'], 401, 200]);
      expect([
        (await app.get("/en'/payroll", KEY)).status,
        (await app.get('http://host/en/payroll#a', KEY)).status,
      ]).toEqual([200, 200]);
    },
  );

  test("an OPTIONS request needs its path's credentials, and a preflight gets a head alone", async () => {
    const guard = guardOf(await apiOf({ '/': { get: {}, post: { security } }, '/open': open }));
    const preflight = { origin: 'https://a.example', 'access-control-request-method': 'POST' };
    const ask = async (app, headers, more) => {
      const answer = await app.send({ method: 'OPTIONS', headers, ...more });
      return [
        answer.status,
        answer.status === 200 ? answer.text : undefined,
        answer.headers['access-control-allow-origin'],
      ];
    };
    const app = await serve([guard], () => [1]);
    const withCors = await serve([
      guard,
      pack.requestContext(),
      isKoa ? (ctx) => new Promise((resolve) => cors()(ctx.req, ctx.res.on('finish', resolve))) : cors(),
    ]);
    expect([
      await ask(app),
      await ask(app, KEY),
      await ask(app, {}, { path: '/open' }),
      await ask(app, preflight),
      await ask(app, preflight, { body: 'a' }),
      await ask(withCors, preflight),
    ]).toEqual([
      [401, undefined, undefined],
      [200, '[1]', undefined],
      [200, '[1]', undefined],
      [200, '', undefined],
      [401, undefined, undefined],
      [204, undefined, '*'],
    ]);
  });

  test.each([
    [undefined, ['route_undescribed']],
    ['pass', []],
  ])(
    'with unknownPaths %s, a route that answers an undescribed path gets the warnings %j',
    async (unknownPaths, expected) => {
      const faults = recordFaults();
      const guard = guardOf(await apiOf({ '/files/{path}': secured }), { unknownPaths });
      const app = await start(guard, 'app', '', [['/files/:a/:b', () => 'secret']]);
      for (const path of ['/junk', '/files/hr/pay.csv', '/files/a/b']) await app.get(path);
      expect(codes(faults)).toEqual(expected);
      for (const { message } of faults) expect(message).toMatch(/GET "\/files\/:a\/:b".*unknownPaths: 'reject'/);
    },
  );

  test.runIf(isKoa).each([false, true])(
    'auth that another letter case skips is warned of (sensitive: %s)',
    async (sensitive) => {
      const faults = recordFaults();
      const app = await start(apiKeyAuth(store), 'router', '/api', payroll, { sensitive });
      const statuses = [
        (await app.get('/api/payroll')).status,
        (await app.get('/api/payroll')).status,
        (await app.get('/API/payroll')).status,
      ];
      expect([statuses, codes(faults)]).toEqual(
        sensitive ? [[401, 401, 404], []] : [[401, 401, 200], ['auth_skipped_by_case']],
      );
    },
  );

  test('whenever the router runs a secured handler, the guard has checked that operation, or has warned', async () => {
    const faults = recordFaults();
    const words = ['help', 'payroll', 'v1'];
    const paths = fc.uniqueArray(
      fc.array(fc.constantFrom(...words, '{}'), { minLength: 1, maxLength: 2 }).map((parts) => `/${parts.join('/')}`),
      { minLength: 1, maxLength: 4 },
    );
    const apps = fc.record({
      paths,
      isSecured: fc.array(fc.boolean(), { minLength: 4, maxLength: 4 }),
      prefix: fc.constantFrom('', '/v1', '/api/v1', '/help', '/:org', '/:org/v1'),
      // How much of the prefix the document leaves out. A guard on the app can know of none.
      cut: fc.nat(2),
      inServer: fc.boolean(),
      place: fc.constantFrom('app', 'router', 'route'),
      viaMount: fc.boolean(),
      values: fc.array(fc.constantFrom(...words, 'x', "en'", 'a%2Fb'), { minLength: 12, maxLength: 12 }),
      spellings: fc.array(
        fc.constantFrom(
          (p) => p,
          (p) => p,
          (p) => `${p}/`,
          (p) => `${p}#`,
          (p) => `http://h${p}`,
          (p) => p.replace(/\w+$/, (w) => w.toUpperCase()),
          (p) => `${p.replace(/\/(\w+)$/, '/x$1')}#`,
        ),
        { minLength: 3, maxLength: 3 },
      ),
    });
    let reached = 0;
    await fc.assert(
      fc.asyncProperty(
        apps,
        async ({ paths, isSecured, prefix, cut, inServer, place, viaMount, values, spellings }) => {
          const base = prefix
            .split('/')
            .slice(1 + (place === 'app' ? 0 : cut))
            .map((part) => `/${part.replace(':org', '{org}')}`)
            .join('');
          // Routes for literal paths come first, as the manual asks.
          const sorted = paths.toSorted().map((path) => path.replace(/\{\}/g, (_, at) => `{p${at}}`));
          const operations = sorted.map((path, index) => [
            inServer ? path : base + path,
            { get: { operationId: path, security: isSecured[index] ? security : [] } },
          ]);
          const api = await apiOf(Object.fromEntries(operations), {
            servers: [{ url: inServer ? base : '' }],
            components: { securitySchemes: { key: {} } },
          });
          const ran = vi.fn();
          const routes = sorted.map((path, index) => [
            path.replace(/\{(\w+)\}/g, ':$1'),
            ({ request, tenant }) => void (isSecured[index] && ran(path, tenant, request)),
          ]);
          const app = await start(guardOf(api, { unknownPaths: 'pass' }), place, prefix, routes, {
            viaMount: viaMount && !prefix.includes(':'),
          });
          faults.length = 0;
          let next = 0;
          for (const path of sorted)
            for (const spell of spellings) {
              const target = spell((prefix + path).replace(/:org|\{\w+\}/g, () => values[next++ % values.length]));
              await Promise.all([app.get(target), app.get(target, KEY)]);
            }
          await app.close();
          reached += ran.mock.calls.length;
          if (codes(faults).includes('mount_ambiguous')) return;
          for (const [path, tenant, request] of ran.mock.calls)
            expect([tenant?.companyId, getOperation(request).id]).toEqual(['acme', path]);
        },
      ),
      fuzz(40),
    );
    expect(reached).toBeGreaterThan(20);
  });
});

describe('a slip in a document', () => {
  const shared = { 'x-paths': { '/a': secured }, 'x-servers': [{ url: '/v1' }] };
  test.each([
    [{ paths: { $ref: '#/x-paths' } }, '/a'],
    [{ paths: { '/a': secured }, servers: { $ref: '#/x-servers' } }, '/v1/a'],
    [{ paths: { '/a': secured }, servers: [{ $ref: '#/x-servers/0' }] }, '/v1/a'],
    [{ paths: { '/a': secured }, servers: { url: '/v1' } }, '/v1/a'],
    [{ paths: { '/a': secured }, servers: ['/v1'] }, '/v1/a'],
    [{ paths: { '/staff/:id': secured } }, '/staff/7'],
    [{ paths: { '/staff/<int:id>': secured } }, '/staff/7'],
    [{ paths: { '/files/{path}*': secured } }, '/files/hr/pay.csv'],
    [{ paths: { '/files/{path}(*)': secured } }, '/files/hr/pay.csv'],
    [{ paths: { '/files/{path+}': secured } }, '/files/hr/pay.csv'],
    [{ paths: { '/files/*': secured } }, '/files/'],
    [{ paths: { '/a': { GET: { security } } } }, '/a'],
    [{ paths: { '/a': { ...open, security } } }, '/a'],
    [{ paths: { '/a': { get: { securty: security } } } }, '/a'],
    [{ paths: { '/a': open }, Security: security }, '/a'],
    [{ Paths: { '/a': secured } }, '/a'],
    [{ paths: null, '/a': secured }, '/a'],
    [{ paths: { '/a:batch': secured, "/b('{id}')": secured } }, '/a:batch'],
  ])('%j is read as meant', async (document, path) => {
    const faults = recordFaults();
    const api = await loadOpenApi({ openapi: '3.1.0', ...shared, ...document });
    api.compile();
    const { operation } = api.createRouter(undefined, true).find('GET', path, { depth: 0 });
    expect([operation.security, faults]).toEqual([[[{ scheme: 'key', scopes: [] }]], []]);
  });

  test.each([
    [{ '/a': { del: { security } } }, '/paths/~1a/del'],
    [{ '/a': { get: null } }, '/paths/~1a/get'],
    [{ '/a': { get: { post: { security } } } }, '/paths/~1a/get/post'],
    [{ '/a': { '/b': secured } }, '/paths/~1a/~1b'],
    [{ '/a': { ...open, security: 'key' } }, '/paths/~1a/security'],
    [{ '/a': { get: { responses: { security } } } }, '/paths/~1a/get/responses/security'],
    [{ '/a/*/b': secured }, '/paths/~1a~1*~1b'],
    [{ '/a/:id?': secured }, '/paths/~1a~1:id?'],
    [{ 'GET /a': secured }, '/paths/GET ~1a'],
  ])('%j loads with a warning, and does not compile', async (paths, place) => {
    const faults = recordFaults();
    const api = await apiOf(paths);
    expect(faults).toMatchObject([{ code: 'document_slip', message: expect.stringContaining(`#${place},`) }]);
    expect(() => api.compile()).toThrow(place);
  });
});
