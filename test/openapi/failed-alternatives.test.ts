import { issueKey, MemoryKeyStore } from 'gatepack';
import { expect, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { apiOf } from '../support/openapi.js';
import { secret, signed } from '../support/tokens.js';

const store = new MemoryKeyStore();
const key = { 'x-api-key': (await issueKey(store, { name: 'a', companyId: 'acme' })).key };
const components = { securitySchemes: { key: {}, oauth: {} } };

onEveryFramework(({ serve, validateOpenApi, apiKeyAuth, jwtAuth, getClaims }) => {
  test.each([
    ['a key that lacks a scope', { key: ['write'] }, () => key],
    ['a token that lacks a scope', { oauth: ['write'] }, () => signed()],
    ['a token without the key that must go with it', { key: [], oauth: [] }, () => signed()],
    [
      'credentials of two companies',
      { key: [], oauth: [] },
      async () => ({ ...key, ...(await signed({ companyId: 'other' })) }),
    ],
  ])('beside {}, the handler sees no caller after %s', async (_name, requirement, credentials) => {
    const api = await apiOf({ '/': { get: {} } }, { security: [requirement, {}], components });
    const guard = validateOpenApi(api, { security: { key: apiKeyAuth(store), oauth: jwtAuth({ secret }) } });
    const app = await serve([guard], ({ tenant, apiKey, request }) => ({ tenant, apiKey, claims: getClaims(request) }));
    const { status, json } = await app.get('/', await credentials());
    expect([status, json]).toEqual([200, {}]);
  });
});
