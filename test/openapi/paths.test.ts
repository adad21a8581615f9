import KoaRouter from '@koa/router';
import fc from 'fast-check';
import mount from 'koa-mount';
import { expect, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { fuzz } from '../support/fuzz.js';
import { listen, verdict } from '../support/http.js';
import { apiOf } from '../support/openapi.js';

/** In the order in which an app would add them. */
const ROUTES = [
  ['get', '/users/me'],
  ['get', '/users/{id}.json'],
  ['get', '/users/{id}'],
  ['delete', '/users/{id}'],
  ['get', '/users/{id}/Posts'],
  ['post', '/users'],
];
const paths = {};
for (const [method, path] of ROUTES) paths[path] = { ...paths[path], [method]: {} };

onEveryFramework(({ serve, validateOpenApi, getOperation, handler, Framework, isKoa }) => {
  const idOf = ({ request }) => ({ id: getOperation(request).id, ...getOperation(request).params });
  const appWith = async (options, more) =>
    serve([validateOpenApi(await apiOf(paths, more), options)], idOf, { problems: true });

  test('literals come before templates, and a segment may be mixed', async () => {
    const app = await appWith();
    for (const [path, expected] of Object.entries({
      '/users/me': { id: 'GET /users/me' },
      '/USERS/me/': { id: 'GET /users/me' },
      '/users/a.b.json': { id: 'a.b' },
      '/users/a%2Fb%20c': { id: 'a/b c' },
    }))
      expect((await app.get(path)).json).toEqual(expected);
    expect((await app.send({ method: 'DELETE', path: '/users/me' })).json).toEqual({ id: 'me' });
    for (const path of ['/users/ME', '/users/%6De'])
      expect(verdict(await app.get(path))).toEqual([400, 'path_ambiguous']);
  });

  test('another method is 405, OPTIONS is left to the app, and an unknown path passes or is 404', async () => {
    const api = await apiOf(paths);
    const [open, closed] = [
      await serve([validateOpenApi(api)]),
      await serve([validateOpenApi(api, { unknownPaths: 'reject' })]),
    ];
    const refusal = await open.send({ method: 'PUT', path: '/users/1' });
    expect([...verdict(refusal), refusal.headers.allow]).toEqual([405, 'method_not_allowed', 'GET, HEAD, DELETE']);
    expect((await closed.send({ method: 'OPTIONS', path: '/users/1' })).status).toBe(200);
    expect([(await open.get('/health')).status, verdict(await closed.get('/health'))]).toEqual([
      200,
      [404, 'path_not_found'],
    ]);
    expect(verdict(await (await appWith()).get('/health'))).toEqual([404, 'path_not_found']);
  });

  test("the servers' paths, with their variables, or basePath come before the document's paths", async () => {
    const servers = [
      {
        url: 'https://{host}/api/{version}',
        variables: { host: { default: 'a' }, version: { default: 'v1', enum: ['v1', 'v2'] } },
      },
      { url: '/shops/{shop}/', variables: { shop: { default: 'demo' } } },
    ];
    const statuses = async (app, ...bases) =>
      Promise.all(bases.map(async (base) => (await app.get(`${base}/users/me`)).status));
    expect(await statuses(await appWith({}, { servers }), '/api/v2', '/shops/acme', '/api/v3', '')).toEqual([
      200, 200, 404, 404,
    ]);
    expect(await statuses(await appWith({ basePath: '/' }, { servers }), '', '/api/v1')).toEqual([200, 404]);
  });

  test.each([[], [{ url: '/v1' }]].map((servers) => [servers]))(
    'it works under a mount, with servers %j',
    async (servers) => {
      const inner = new Framework().use(validateOpenApi(await apiOf(paths, { servers }))).use(handler(idOf));
      const listener = isKoa ? new Framework().use(mount('/v1', inner)).callback() : Framework().use('/v1', inner);
      expect((await (await listen(listener)).get('/v1/users/7')).json).toEqual({ id: '7' });
    },
  );

  test.each([false, true])(
    'whatever reaches a handler was checked as its operation (strict router: %s)',
    async (strict) => {
      const router = isKoa
        ? new KoaRouter({ prefix: '/v1', sensitive: strict, strict })
        : Framework.Router({ caseSensitive: strict, strict });
      let reached = 0;
      const mismatches = [];
      for (const [method, path] of ROUTES) {
        const handle = ({ request, req }) => {
          reached++;
          mismatches.push(req.url);
          if (getOperation(request).id === `${method.toUpperCase()} ${path}`) mismatches.pop();
        };
        router[method](path.replace('{id}', ':id'), handler(handle));
      }
      const guard = validateOpenApi(await apiOf(paths, { servers: [{ url: '/v1' }] }));
      const listener = isKoa
        ? Object.assign(new Framework(), { silent: true }).use(guard).use(router.routes()).callback()
        : Framework().set('env', 'test').use(guard).use('/v1', router);
      const app = await listen(listener);

      const respell = (character) =>
        fc.oneof(
          { weight: 12, arbitrary: fc.constant(character) },
          character === '/'
            ? fc.constantFrom('//', '\\', '/./', '%2F')
            : fc.constantFrom(
                character.toUpperCase(),
                character.toLowerCase(),
                `%${character.charCodeAt(0).toString(16)}`,
              ),
        );
      const requests = fc
        .tuple(fc.constantFrom(...ROUTES), fc.constantFrom('7', 'me', 'a.json', '..'))
        .chain(([[method, path], id]) =>
          fc.record({
            method: fc.constantFrom(method, method, 'head', 'delete'),
            start: fc.constantFrom('/', '/', 'http://localhost/'),
            characters: fc.tuple(...[...`v1${path.replace('{id}', id)}`].map(respell)),
            end: fc.constantFrom('', '', '/', '//', '?a=1', '#a', ';a'),
          }),
        );
      await fc.assert(
        fc.asyncProperty(requests, async ({ method, start, characters, end }) => {
          await app.send({ method, path: start + characters.join('') + end });
          expect(mismatches.splice(0)).toEqual([]);
        }),
        fuzz(600),
      );
      expect(reached).toBeGreaterThan(20);
    },
  );

  test('a host with no scheme, and a query in a path, do not leave an operation unguarded', async () => {
    for (const url of ['{host}/v1', 'localhost:3000/v1', 'api.example.com/v1', '{baseUrl}/v1', 'v1', './v1']) {
      const servers = [{ url, variables: { host: { default: 'api.example.com' } } }];
      const app = await serve([validateOpenApi(await apiOf({ '/x?beta=true': { get: {} } }, { servers }))], idOf);
      expect((await app.get('/v1/x')).json, url).toEqual({ id: 'GET /x?beta=true' });
    }
  });

  test('two paths that a router may confuse must have the same security', async () => {
    const api = await apiOf({ '/u': { get: { security: [{ key: [] }] } }, '/U/': { get: {} } });
    expect(() => validateOpenApi(api, { security: { key() {} } })).toThrow('differ in security');
  });
});
