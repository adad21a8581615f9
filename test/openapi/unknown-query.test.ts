import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { loadConfig } from 'gatepack/config';
import { expect, onTestFinished, test } from 'vitest';
import { onEveryFramework } from '../support/frameworks.js';
import { apiOf, object, outcome } from '../support/openapi.js';

const query = (name, schema, more) => ({ name, in: 'query', schema, ...more });
const paths = {
  '/': {
    get: {
      parameters: [
        query('n', { type: 'integer' }),
        query('ids', { type: 'array' }),
        query('deep', { type: 'object' }, { style: 'deepObject' }),
        query('flat', object({ x: {} })),
      ],
    },
  },
  '/none': { get: {} },
  '/open': { get: { parameters: [query('rest', { type: 'object' })] } },
  '/whole': {
    get: { parameters: [{ name: 'all', in: 'querystring', content: { 'application/x-www-form-urlencoded': {} } }] },
  },
  '/keyed': { get: { security: [{ key: [] }] } },
};
const components = { securitySchemes: { key: { type: 'apiKey', in: 'query', name: 'api_key' } } };

test('a config file holds the strict options', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'strict-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const openapi = { unknownQuery: 'reject', readOnly: 'reject', missingFiles: 'reject', formats: false };
  writeFileSync(join(folder, 'gatepack.json'), JSON.stringify({ openapi }));
  expect((await loadConfig(join(folder, 'gatepack.json'), { env: {} })).openapi).toEqual(openapi);
});

onEveryFramework(({ serve, validateOpenApi }) => {
  test.each(['reject', undefined])('unknownQuery: %s', async (unknownQuery) => {
    const app = await serve([validateOpenApi(await apiOf(paths, { components }), { unknownQuery, security: false })]);
    for (const path of ['/?n=1&ids[]=2&deep%5Ba%5D=3&x=4', '/none?', '/open?a=1', '/whole?a=1', '/keyed?api_key=k'])
      expect([path, outcome(await app.get(path))]).toEqual([path, 200]);
    for (const [path, name] of [
      ['/?limt=1&limt=2', 'limt'],
      ['/?x[y]z=1', 'x'],
      ['/none?api_key=k', 'api_key'],
      ['/keyed?a/b', 'a~1b'],
    ])
      expect(outcome(await app.get(path))).toEqual(unknownQuery || name === 'x' ? [`query/${name}`] : 200);
  });
});
