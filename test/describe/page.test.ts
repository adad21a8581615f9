import express from 'express';
import { issueKey, MemoryKeyStore } from 'gatepack';
import { apiDocs, apiKeyAuth, getTenant, route } from 'gatepack/express';
import helmet from 'helmet';
import { expect, test } from 'vitest';
import { chromiumPath, launchBrowser } from '../support/browser.js';
import { onEveryFramework } from '../support/frameworks.js';
import { listen } from '../support/http.js';
import { closing, needing } from '../support/needs.js';
import { routedApp } from '../support/routed.js';

onEveryFramework((pack) => {
  test('it describes its own app, with the routes that are added after it, and serves only its own files', async () => {
    const app = routedApp(pack);
    app.use(pack.apiDocs({ info: { title: '<b>', version: '2' } }));
    app.add('get', '/docs/intro', () => ['mine']);
    const { get } = await app.listen();
    const document = await get('/docs/openapi.json');
    expect(Object.keys(document.json.paths)).toEqual(['/docs/intro']);
    expect((await get('/docs/openapi.json', { 'if-none-match': document.headers.etag })).status).toBe(304);
    expect((await get('/docs')).text).toContain('<title>&#60;b&#62;</title>');
    expect([(await get('/docs/intro')).json, (await get('/docs/package.json')).status]).toEqual([['mine'], 404]);
  });
});

test.each([
  ['/v1', undefined, '/v1/docs'],
  ['/docs', undefined, '/docs'],
  ['/v1', '/v1/help', '/v1/help'],
  ['/v1', '/help', '/v1/help'],
  ['/help', '/', '/help'],
])('mounted at %s with the path %s, the page is at %s', async (mount, path, page) => {
  const { get } = await listen(express().use(mount, apiDocs({ path, document: { openapi: '3.1.0' } })));
  expect([(await get(page)).status, (await get(`${page}/openapi.json`)).json]).toEqual([200, { openapi: '3.1.0' }]);
});

needing(chromiumPath, 'apt-get install chromium, or set CHROMIUM_PATH')('in Chromium', () => {
  test('a customer pastes a key and tries a call, in a sub-app behind helmet, and text stays text', async () => {
    const store = new MemoryKeyStore();
    const { key } = await issueKey(store, { name: 'a', companyId: 'acme' });
    const markup = '<img src=x onerror=alert(1)> [link](https://example.com)';
    const query = { properties: { q: { type: 'string', description: markup } } };
    const api = express().use(apiDocs({ info: { title: 'Shop', version: '1', description: markup } }));
    api.get('/me', route({ auth: apiKeyAuth(store), description: markup, query }), (req, res) =>
      res.json(getTenant(req)),
    );
    const app = await listen(express().use(helmet()).use('/v1', api));

    const page = await closing(await launchBrowser()).newPage();
    const faults = [];
    page.on('console', (message) => message.type() === 'error' && faults.push(message.text()));
    await page.route(
      (url) => url.origin !== app.url,
      (each) => faults.push(each.request().url()) && each.abort(),
    );
    await page.goto(`${app.url}/v1/docs`);
    await page.getByRole('button', { name: 'Authorize', exact: true }).click();
    await page.locator('.auth-container input').fill(key);
    await page.locator('.auth-container .authorize').click();
    await page.locator('.btn-done').click();
    await page.locator('.opblock-summary-control').click();
    await page.getByRole('button', { name: 'Execute' }).click();
    await page.locator('.live-responses-table').getByText('"acme"').waitFor();
    const marked = await page.locator('img[src="x"], a[href^="https://example.com"]').count();
    expect([await page.getByText(markup).count(), marked, faults]).toEqual([3, 0, []]);
  }, 60_000);
});
