import { issueKey, MemoryKeyStore } from 'gatepack';
import { expect, test } from 'vitest';
import { createBookshop } from '../../examples/openapi/app.js';
import { chromiumPath, launchBrowser } from '../support/browser.js';
import { listen } from '../support/http.js';
import { closing, needing } from '../support/needs.js';

const keys = new MemoryKeyStore();
const { key } = await issueKey(keys, { name: 'test', companyId: 'acme', permissions: ['books:write'] });

test('the bookshop is guarded by its document', async () => {
  const app = await listen(await createBookshop(keys));
  const auth = { 'x-api-key': key };
  expect((await app.post('{"title":"Emma"}', auth, '/v1/books')).json).toEqual({ id: 2, title: 'Emma' });
  expect((await app.get('/v1/books/2', auth)).json.title).toBe('Emma');
  const refused = [
    app.get('/v1/books'),
    app.get('/v1/books?limit=0', auth),
    app.get('/v1/books/9', auth),
    app.get('/v2'),
  ];
  expect((await Promise.all(refused)).map(({ status }) => status)).toEqual([401, 422, 404, 404]);
});

needing(chromiumPath, 'apt-get install chromium, or set CHROMIUM_PATH')("the bookshop's docs in Chromium", () => {
  test('they list the operations, and load nothing from elsewhere', async () => {
    const app = await listen(await createBookshop(keys));
    const page = await closing(await launchBrowser()).newPage();
    const outside = [];
    await page.route(
      (url) => url.origin !== app.url,
      (route) => outside.push(route.request().url()) && route.abort(),
    );
    await page.goto(`${app.url}/docs`);
    await page.getByText('Add a book').waitFor();
    expect([await page.locator('.opblock').count(), outside]).toEqual([3, []]);
  }, 60_000);
});
