import { AuthError, issueKey, MemoryKeyStore } from 'gatepack';
import { expect, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { seconds, secret, signed } from '../support/tokens.js';

const API = 'https://api.example';
const WELL_KNOWN = '/.well-known/oauth-protected-resource';
const POINTER = `resource_metadata="${API}${WELL_KNOWN}/mcp"`;
const BEARER = `Bearer realm="api", ${POINTER}, scope="read write"`;
const KEY = 'ApiKey realm="api", header="X-API-Key"';
const authorizationServers = ['https://id.example'];
const challengeOf = async (answer) => (await answer).headers['www-authenticate'];

onEveryFramework((framework) => {
  const { serve, protectedResource, jwtAuth, apiKeyAuth, route, requirePermission, getAuthInfo } = framework;
  const resource = (path = '/mcp', scopes = ['read', 'write']) =>
    protectedResource({ resource: API + path, authorizationServers, scopes });
  const keys = new MemoryKeyStore();

  test('the metadata is public, also to a browser, and nothing else is', async () => {
    const app = await serve([resource(), jwtAuth({ secret })]);
    const { json, headers } = await app.get(`${WELL_KNOWN}/mcp`);
    expect(json).toEqual({
      resource: `${API}/mcp`,
      authorization_servers: authorizationServers,
      scopes_supported: ['read', 'write'],
      bearer_methods_supported: ['header'],
    });
    expect(headers['access-control-allow-origin']).toBe('*');
    const status = async (method, path) => (await app.send({ method, path: WELL_KNOWN + path })).status;
    expect([await status('OPTIONS', '/mcp'), await status('HEAD', '/mcp')]).toEqual([204, 200]);
    expect([await status('POST', '/mcp'), await status('GET', '/mcp/more')]).toEqual([401, 401]);
  });

  test('an empty list of scopes is left out', async () => {
    const app = await serve([resource('/mcp', []), jwtAuth({ secret })]);
    expect((await app.get(`${WELL_KNOWN}/mcp`)).json).not.toHaveProperty('scopes_supported');
    expect(await challengeOf(app.get('/mcp'))).toBe(`Bearer realm="api", ${POINTER}`);
  });

  test.each([
    ['/', ''],
    ['/mcp/', '/mcp/'],
  ])('the resource %s has its metadata under "%s"', async (path, suffix) => {
    const app = await serve([resource(path), jwtAuth({ secret })]);
    expect(await challengeOf(app.get(path))).toContain(`"${API}${WELL_KNOWN}${suffix}"`);
    expect((await app.get(WELL_KNOWN + suffix)).json.resource).toBe(API + path);
  });

  test('challenges for tokens point to the metadata, and a 403 names the scope that it needs', async () => {
    const app = await serve([resource(), jwtAuth({ secret }), requirePermission('admin')]);
    expect(await challengeOf(app.get('/mcp'))).toBe(BEARER);
    const expired = await challengeOf(app.get('/mcp', await signed({ exp: 1 })));
    expect(expired).toMatch(/^Bearer realm="api", error="invalid_token"/);
    expect(expired).toContain(`, ${POINTER}, scope="read write"`);
    const { status, headers } = await app.get('/mcp', await signed({ scope: 'read' }));
    expect([status, headers['www-authenticate']]).toEqual([
      403,
      `Bearer realm="api", error="insufficient_scope", scope="admin", ${POINTER}`,
    ]);
  });

  test.each([
    ['a key', () => [apiKeyAuth(keys)]],
    ['a key and then a token', () => [apiKeyAuth(keys, { optional: true }), jwtAuth({ secret })]],
    ['a list with the key first', () => [route({ auth: [apiKeyAuth(keys), jwtAuth({ secret })] })]],
    ['a list with the key last', () => [route({ auth: [jwtAuth({ secret }), apiKeyAuth(keys)] })]],
  ])('Bearer is the first challenge for %s', async (_, auth) => {
    const app = await serve([resource(), ...auth()]);
    expect(await challengeOf(app.get('/mcp'))).toBe(`${BEARER}, ${KEY}`);
    expect(await challengeOf(app.get('/mcp', { 'x-api-key': 'wrong' }))).toContain(`${BEARER}, ApiKey`);
  });

  test.each([
    ['Bearer realm="api"', BEARER],
    ['Bearer', `Bearer ${POINTER}, scope="read write"`],
    ['Bearer realm="api", Basic realm="a, b"', `${BEARER}, Basic realm="a, b"`],
    ['Bearer resource_metadata="x",scope="y"', 'Bearer resource_metadata="x", scope="y"'],
  ])('a thrown refusal with %s is completed under problemHandler', async (thrown, sent) => {
    const refuse = () => Promise.reject(new AuthError('unauthenticated', 'Sign in.', thrown));
    const app = await serve([resource()], refuse, { problems: true });
    expect(await challengeOf(app.get('/mcp'))).toBe(sent);
  });

  test.each([[['/a', '/a/b', '/c', '']], [['', '/c', '/a/b', '/a']]])(
    'of the resources %j, each has its own metadata and requests',
    async (paths) => {
      const app = await serve([...paths.map((path) => resource(path)), jwtAuth({ secret })]);
      for (const path of paths) {
        expect((await app.get(WELL_KNOWN + path)).json.resource).toBe(API + path);
        expect(await challengeOf(app.get(`${path}/x`))).toContain(`"${API}${WELL_KNOWN}${path}"`);
      }
    },
  );

  test('getAuthInfo describes a token', async () => {
    const app = await serve([resource(), jwtAuth({ secret })], ({ request }) => getAuthInfo(request));
    const info = async (claims) => (await app.get('/mcp', await signed(claims))).json;
    const exp = seconds() + 60;
    const headers = await signed({ client_id: 'app', azp: 'party', scope: 'read write', aud: [`${API}/mcp`], exp });
    expect((await app.get('/mcp', headers)).json).toEqual({
      token: headers.authorization.slice('Bearer '.length),
      clientId: 'app',
      scopes: ['read', 'write'],
      expiresAt: exp,
      resource: `${API}/mcp`,
      extra: { tenant: { companyId: 'acme', subject: 'ann', permissions: ['read', 'write'] } },
    });
    expect([(await info({ azp: 'party' })).clientId, (await info({})).clientId]).toEqual(['party', 'ann']);
    expect(await info({ aud: 'another' })).not.toHaveProperty('resource');
  });

  test('getAuthInfo describes a key, and refuses a stranger', async () => {
    const auth = apiKeyAuth(keys, { optional: true });
    const app = await serve([resource(), auth], ({ request }) => getAuthInfo(request), { problems: true });
    for (const expiresAt of [undefined, seconds() + 60]) {
      const init = { name: 'a', companyId: 'acme', permissions: ['read'] };
      const { key } = await issueKey(keys, { ...init, expiresAt: expiresAt && new Date(expiresAt * 1000) });
      const { extra, ...info } = (await app.get('/mcp', { 'x-api-key': key })).json;
      const clientId = extra.tenant.apiKeyId;
      expect(info).toEqual({ token: key, clientId, scopes: ['read'], expiresAt, resource: `${API}/mcp` });
    }
    expect(await challengeOf(app.get('/mcp'))).toBe(`${BEARER}, ${KEY}`);
  });

  test.each([{ resource: `${API}#a` }, { resource: '/mcp' }, { authorizationServers: [] }, { scopes: ['a b'] }])(
    '%j is refused',
    (bad) => {
      expect(() => protectedResource({ resource: API, authorizationServers, ...bad })).toThrow(Object.keys(bad)[0]);
    },
  );
});
