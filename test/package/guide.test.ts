import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { listen, send } from '../support/http.js';
import { closing, tempFolder, withOwnServers } from '../support/needs.js';
import { freePort, startPostgres, startRedis } from '../support/services.js';

const [stores, start, server, quotes, fees, orders, check, sharedStores, koaStart, koaQuotes] = Array.from(
  readFileSync('docs/guide.md', 'utf8').matchAll(/```js\n(.*?)```/gs),
  ([, code]) => code,
);
const onExpress = { stores, app: start + quotes + fees + orders, server, 'app.test': check };

/** Makes the changes of the section on Koa, as a reader would. */
const toKoa = (code) =>
  code
    .replaceAll('gatepack/express', 'gatepack/koa')
    .replace("import express from 'express';\n", '')
    .replace(/export const app = express.*\n.*\n/, koaStart)
    .replace(/^app\.(get|post)/gm, 'router.$1')
    .replace(/\(_?req, res\)|\(req\)/g, '(ctx)')
    .replaceAll('req.body', 'ctx.request.body')
    .replace(
      /res\.(?:status\((\d+)\)\.)?json\(/g,
      (_, status = 200) => `(ctx.status = ${status}) && Reflect.set(ctx, 'body', `,
    );
const onKoa = {
  stores,
  app: toKoa(start + quotes.replace(/^app\.post.*/m, koaQuotes) + fees + orders),
  server: server.replace(/^.*problemHandler.*\n/gm, ''),
  'app.test': toKoa(check),
};

function project(files) {
  const cwd = tempFolder();
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(resolve('.'), join(cwd, 'node_modules/gatepack'));
  for (const name of ['express', 'koa', '@koa', 'pg', 'ioredis'])
    symlinkSync(resolve('node_modules', name), join(cwd, 'node_modules', name));
  for (const [name, code] of Object.entries(files)) writeFileSync(join(cwd, `${name}.mjs`), code);
  return cwd;
}

const gatepack = (cwd, line) =>
  execFileSync(process.execPath, [resolve('dist/cli/bin.js'), ...line.split(' ')], { cwd, stdio: 'pipe' });
const runTest = (cwd, env = {}) =>
  spawnSync(process.execPath, ['--test', '--test-force-exit'], { cwd, env, encoding: 'utf8' });

async function serve(cwd, key, env = {}) {
  let charges = 0;
  const payments = await listen((req, res) =>
    res.writeHead(req.url === '/fees' ? 500 : 200).end(JSON.stringify({ id: req.url === '/fees' || ++charges })),
  );
  const PORT = await freePort();
  const child = closing(
    spawn(process.execPath, ['server.mjs'], { cwd, env: { PORT, PAYMENTS_URL: payments.url, ...env } }),
    'kill',
  );
  await once(child.stdout, 'data');
  return async (path, body, headers = { 'x-api-key': key }) =>
    (
      await send(`http://127.0.0.1:${PORT}`, {
        path,
        body,
        method: body && 'POST',
        headers: { 'content-type': 'application/json', 'idempotency-key': 'first', ...headers },
      })
    ).json;
}

const order = '{"sku":"tea","quantity":2}';

/** Follows the steps that need only one machine. */
async function follow(cwd) {
  const { key } = JSON.parse(
    gatepack(cwd, 'keys create --db orders.db --company acme --name ci --permission orders:write --json'),
  );
  const call = await serve(cwd, key);
  expect(await call('/health', undefined, {})).toEqual({ status: 'ok' });
  expect((await call('/me', undefined, {})).code).toBe('api_key_missing');
  expect((await call('/me')).companyId).toBe('acme');
  expect(await call('/quotes', order)).toEqual({ total: 10 });
  expect((await call('/quotes', '{"quantity":0}')).errors).toHaveLength(2);
  const { paths } = await call('/docs/openapi.json', undefined, {});
  expect(Object.keys(paths).sort()).toEqual(['/fees', '/health', '/me', '/orders', '/quotes', '/usage']);
  expect(await call('/fees')).toEqual({ percent: 2, estimated: true });
  expect([(await call('/orders', order)).chargeId, (await call('/orders', order)).chargeId]).toEqual([1, 1]);
  expect(await call('/usage')).toMatchObject({ used: 1, limit: 100 });
  gatepack(cwd, 'companies set acme --plan pro --db orders.db');
  expect(await call('/usage')).toMatchObject({ used: 1, limit: 10_000 });
  return key;
}

test.each([
  ['Express', onExpress, 'app'],
  ['Koa', onKoa, 'router'],
])(
  "the guide's app does what the guide says on %s",
  async (_name, files, router) => {
    const cwd = project(files);
    await follow(cwd);
    expect(runTest(cwd).status).toBe(0);
    appendFileSync(join(cwd, 'app.mjs'), `${router}.get('/forgotten', () => {});\n`);
    expect(runTest(cwd)).toMatchObject({ status: 1, stdout: expect.stringContaining('GET /forgotten') });
  },
  60_000,
);

withOwnServers('the last step of the guide', () => {
  test('moves the key, the plan and the usage to PostgreSQL and Redis', async () => {
    const [postgres, redis] = [closing(await startPostgres(), 'remove'), closing(await startRedis(), 'remove')];
    const cwd = project(onExpress);
    const key = await follow(cwd);
    writeFileSync(join(cwd, 'stores.mjs'), sharedStores);
    gatepack(cwd, `copy --from orders.db --to ${postgres.url}`);
    const env = { DATABASE_URL: postgres.url, REDIS_URL: redis.url };
    expect(runTest(cwd, env).status).toBe(0);
    const call = await serve(cwd, key, env);
    expect([(await call('/orders', order)).chargeId, (await call('/orders', order)).chargeId]).toEqual([1, 1]);
    expect(await call('/usage')).toMatchObject({ used: 2, limit: 10_000 });
  }, 60_000);
});
