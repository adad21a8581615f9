import { issueKey, MemoryKeyStore } from 'gatepack';
import { SignJWT } from 'jose';
import { expect, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { verdict } from '../support/http.js';
import { apiOf, jsonBody } from '../support/openapi.js';

const store = new MemoryKeyStore();
const secret = 'a shared secret of at least 32 bytes';
const key = { 'x-api-key': (await issueKey(store, { name: 'a', companyId: 'acme', permissions: ['keyed'] })).key };
const badKey = { 'x-api-key': 'unknown' };
const bearer = async (claims, expires = '1h') => ({
  authorization: `Bearer ${await new SignJWT({ companyId: 'acme', ...claims }).setProtectedHeader({ alg: 'HS256' }).setExpirationTime(expires).sign(Buffer.from(secret))}`,
});
const [token, weakToken, oldToken] = [await bearer({ scope: 'write' }), await bearer({}), await bearer({}, 1)];
const components = { securitySchemes: { key: {}, oauth: {}, basic: {} } };

onEveryFramework(({ serve, validateOpenApi, apiKeyAuth, jwtAuth, setTenant, getClaims, isKoa }) => {
  async function guarded(security, schemes, before = []) {
    const api = await apiOf(
      { '/': { get: {}, post: { requestBody: jsonBody({}) } }, '/open': { get: { security: [] } } },
      { security, components },
    );
    const guard = validateOpenApi(api, {
      security: { key: apiKeyAuth(store), oauth: jwtAuth({ secret }), ...schemes },
    });
    return serve([...before, guard], ({ tenant, apiKey, request }) => ({
      code: [tenant?.companyId, apiKey?.name, getClaims(request)?.scope].join(),
    }));
  }
  const codes = (app, ...requests) =>
    Promise.all(requests.map(async (headers) => (await app.get('/', headers)).json.code));

  test('any one alternative will do, and the credential that was sent is the one reported', async () => {
    const app = await guarded([{ key: [] }, { oauth: ['write'] }]);
    expect(
      await codes(app, key, token, { ...badKey, ...token }, badKey, oldToken, weakToken, { ...badKey, ...weakToken }),
    ).toEqual([
      'acme,a,',
      'acme,,write',
      'acme,,write',
      'api_key_unknown',
      'token_expired',
      'permission_denied',
      'permission_denied',
    ]);
    const { status, headers } = await app.get();
    expect([status, headers['www-authenticate']]).toEqual([
      401,
      expect.stringMatching(/Bearer.*ApiKey|ApiKey.*Bearer/),
    ]);
    expect([(await app.post('{ not JSON')).status, (await app.get('/open')).status]).toEqual([401, 200]);
  });

  test('a key and a token that share a header are told apart', async () => {
    const app = await guarded([{ key: [] }, { oauth: [] }], { key: apiKeyAuth(store, { bearer: true }) });
    expect(await codes(app, token, oldToken, { authorization: 'Bearer unknown' })).toEqual([
      'acme,,write',
      'token_expired',
      'api_key_unknown',
    ]);
  });

  test('each scheme of one alternative is really checked, for its own scopes and one company', async () => {
    const app = await guarded([{ key: ['keyed'], oauth: ['write'] }], {}, [apiKeyAuth(store, { optional: true })]);
    const foreign = await bearer({ companyId: 'other', scope: 'write' });
    expect(
      await codes(app, { ...key, ...token }, key, oldToken, { ...key, ...weakToken }, { ...key, ...foreign }),
    ).toEqual(['acme,a,write', 'token_missing', 'token_expired', 'permission_denied', 'tenant_mismatch']);
  });

  test('{} makes auth optional, and an optional or skipping middleware does not', async () => {
    expect(await codes(await guarded([{}, { key: [] }]), {}, key, badKey)).toEqual([
      ',,',
      'acme,a,',
      'api_key_unknown',
    ]);
    const optional = apiKeyAuth(store, { optional: true });
    for (const lax of [optional, apiKeyAuth(store, { skip: () => true }), (...args) => optional(...args)])
      expect(verdict(await (await guarded([{ key: [] }], { key: lax })).get())).toEqual([401, 'unauthenticated']);
  });

  test("the app's own middleware can pass, answer or throw", async () => {
    const decide = (request, answer, next) => {
      if (request.headers.user === 'bad') throw Object.assign(new Error('No.'), { status: 401 });
      if (!request.headers.user) return answer();
      setTenant(request, { companyId: request.headers.user });
      return next();
    };
    const basic = isKoa
      ? (ctx, next) => decide(ctx, () => Object.assign(ctx, { status: 401, body: { code: 'own' } }), next)
      : (req, res, next) => decide(req, () => res.status(401).json({ code: 'own' }), next);
    const app = await guarded([{ basic: [] }, { key: [] }], { basic });
    expect(await codes(app, { user: 'ann' }, key, {})).toEqual(['ann,,', 'acme,a,', 'own']);
    expect((await app.get('/', { user: 'bad' })).status).toBe(401);
  });

  test('a scheme with no middleware is a set-up error, unless auth is elsewhere', async () => {
    const api = await apiOf({ '/': { get: { security: [{ key: [] }] } } });
    expect(() => validateOpenApi(api)).toThrow('needs an auth middleware for "key"');
    expect(() => validateOpenApi(api, { security: { keys: apiKeyAuth(store) } })).toThrow('Did you mean "key"?');
    expect((await (await serve([validateOpenApi(api, { security: false })])).get()).status).toBe(200);
    await expect(apiOf({ '/': { get: { security: ['key'] } } })).rejects.toThrow('#/paths/~1/get/security/0');
  });

  test("beside {}, the app's own middleware is asked only if its credential was sent", async () => {
    const securitySchemes = { basic: { type: 'http', scheme: 'basic' } };
    const api = await apiOf({ '/': { get: { security: [{ basic: [] }, {}] } } }, { components: { securitySchemes } });
    const basic = () => Promise.reject(Object.assign(new Error('No.'), { status: 401 }));
    const app = await serve([validateOpenApi(api, { security: { basic } })]);
    expect([(await app.get()).status, (await app.get('/', { authorization: 'Basic a' })).status]).toEqual([200, 401]);
  });
});
