import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { tempFolder } from '../support/needs.js';

/** Runs an app on the build, and gives the status of one request and which of the docs' files V8 has compiled. */
function load(framework: string, entry: string, path: string) {
  const folder = tempFolder();
  const script = `const pack = require('./${entry}/${framework}/index.js');
    const Framework = require('${framework}');
    const app = new Framework();
    if ('${path}' !== '/') app.use(pack.apiDocs());
    app.use(pack.route({ public: true, rateLimit: pack.rateLimit({ limit: 9, windowMs: 1000 }), summary: 'Any' }));
    app.use(pack.validateInput({ schema: { type: 'object' } }));
    const server = app.listen(0, '127.0.0.1', async () => {
      const answer = await fetch('http://127.0.0.1:' + server.address().port + '${path}');
      await answer.text();
      console.log(answer.status);
      process.exit();
    });`;
  const status = Number(execFileSync(process.execPath, ['-e', script], { env: { NODE_V8_COVERAGE: folder } }));
  const loaded = readdirSync(folder)
    .flatMap((name) => JSON.parse(readFileSync(join(folder, name), 'utf8')).result)
    .filter(({ url }) => url.startsWith('file:') && !url.includes('/node_modules/') && url.includes('/dist/'))
    .map(({ url }) => readFileSync(new URL(url), 'utf8'))
    .join('\n');
  const signs = ['function writeDocument', 'function keyRouteContract', 'SwaggerUIBundle'];
  return [status, signs.filter((sign) => loaded.includes(sign))];
}

test.each([
  ['express', 'dist'],
  ['koa', 'dist'],
  ['express', 'dist/cjs'],
  ['koa', 'dist/cjs'],
])('on %s from %s, the generator and the page are loaded only for the docs', (framework, entry) => {
  expect(load(framework, entry, '/')).toEqual([404, []]);
  expect(load(framework, entry, '/docs/openapi.json')).toEqual([
    200,
    expect.arrayContaining(['function writeDocument', 'SwaggerUIBundle']),
  ]);
});
