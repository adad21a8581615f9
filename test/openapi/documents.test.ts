import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import express from 'express';
import { validateOpenApi } from 'gatepack/express';
import { loadOpenApi } from 'gatepack/openapi';
import { expect, onTestFinished, test } from 'vitest';
import { listen } from '../support/http.js';
import { apiOf, jsonBody, object, outcome, ref } from '../support/openapi.js';

function save(files) {
  const folder = mkdtempSync(join(tmpdir(), 'gatepack open%api-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return join(folder, Object.keys(files)[0]);
}

async function judge(api) {
  const app = await listen(express().use(validateOpenApi(api), (_req, res) => res.json({})));
  return async (value) => outcome(await app.post(JSON.stringify(value)));
}
const posting = (schema) => ({ '/': { post: { requestBody: jsonBody(schema) } } });

test('references lead through files beside the document, and in circles', async () => {
  const main = save({
    'api.yaml': Buffer.from('\ufeffopenapi: 3.0\r\npaths:\r\n  /:\r\n    $ref: parts/root.json\r\n', 'utf16le'),
    'parts/root.json': `// The one path.\n${JSON.stringify(posting({ $ref: '../tree%20node.yml#/Node' })['/'])}`,
    'tree node.yml': 'Node:\n  properties:\n    n: { $ref: "parts/n.yml" }\n    next: { $ref: "#/Node" }',
    'parts/n.yml': 'type: integer',
  });
  for (const source of [main, pathToFileURL(main)])
    expect(await (await judge(await loadOpenApi(source)))({ n: 1, next: { next: { n: 'a' } } })).toEqual([
      'body/next/next/n',
    ]);
});

test('an object is never changed, and may contain itself', async () => {
  const node = object({ n: Object.freeze({ type: 'integer', nullable: true }) }, { required: Object.freeze(['n']) });
  node.properties.next = node;
  Object.freeze(Object.freeze(node).properties);
  expect(await (await judge(await apiOf(posting(node))))({ n: null, next: { next: { n: 1 } } })).toEqual([
    'body/next/n',
  ]);
});

test('$id and $anchor are followed', async () => {
  const schemas = {
    A: { $id: 'https://example.com/a', properties: { b: { $ref: 'b#n' } } },
    B: { $id: 'https://example.com/b', $defs: { n: { $anchor: 'n', type: 'integer' } } },
  };
  expect(await (await judge(await apiOf(posting(ref('A')), { components: { schemas } })))({ b: 'a' })).toEqual([
    'body/b',
  ]);
});

test('what cannot be loaded is named, with its place', async () => {
  const place = '#/paths/~1/post/requestBody/content/application~1json/schema';
  for (const [load, message] of [
    [() => apiOf(posting(ref('Gone'))), `at ${place}, the reference "#/components/schemas/Gone" points at nothing`],
    [() => apiOf(posting({ $ref: 'http://127.0.0.1:9/a.json' })), 'is on the network'],
    [() => apiOf(posting({ $ref: 'gone.yaml' })), `${place}, gone.yaml: there is no such file`],
    [() => loadOpenApi({ swagger: '2.0' }), 'swagger2openapi'],
    [() => loadOpenApi({ openapi: '4.0.0' }), '3.0, 3.1 or 3.2'],
    [() => loadOpenApi('http://127.0.0.1:9/api.yaml'), 'Nothing is fetched'],
    [() => loadOpenApi(save({ 'a.yaml': 'a: [1\nb: 2' })), 'line 2'],
  ])
    await expect(load()).rejects.toThrow(message);
  expect(() => validateOpenApi(Promise.resolve())).toThrow('is an await missing?');
});

test('a broken schema is found by compile, or by its first request', async () => {
  for (const [Bad, place] of [
    [object({ a: { type: 'text' } }), 'Bad/properties/a/type'],
    [{ pattern: '(' }, 'Bad/pattern'],
    [{ maxLength: 'ten' }, 'Bad/maxLength'],
  ]) {
    const api = await apiOf(posting(ref('Bad')), { components: { schemas: { Bad } } });
    expect(() => api.compile()).toThrow(`#/components/schemas/${place}`);
  }
});
