import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { listen, send } from '../support/http.js';
import { closing, tempFolder, withOwnServers } from '../support/needs.js';
import { freePort, startPostgres, startRedis } from '../support/services.js';

const blocks = Array.from(readFileSync('docs/guide.md', 'utf8').matchAll(/```js\n(.*?)```/gs), ([, code]) => code);
const [first, last, ...steps] = blocks.slice(0, -2);
const onOneMachine = [first, ...steps, last].join('\n');

/** Makes the changes of the last step, as a reader would. */
function onSeveralMachines() {
  const [additions, replacements] = blocks.slice(-2);
  let code = onOneMachine.replace('\n\n', `\n${additions}\n`);
  for (const line of replacements.trim().split(/\n(?!await)/)) {
    const start = /^(?:const \w+ =|app\.use\(\w+)/.exec(line)[0];
    code = code.replace(
      code.split('\n').find((old) => old.startsWith(start)),
      line,
    );
  }
  return code;
}

async function follow(code, db, env) {
  const cwd = tempFolder();
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(resolve('.'), join(cwd, 'node_modules/gatepack'));
  for (const name of ['express', 'pg', 'ioredis'])
    symlinkSync(resolve('node_modules', name), join(cwd, 'node_modules', name));
  writeFileSync(join(cwd, 'app.mjs'), code);
  const gatepack = (line) =>
    JSON.parse(
      execFileSync(process.execPath, [resolve('dist/cli/bin.js'), ...line.split(' '), '--db', db, '--json'], {
        cwd,
        stdio: 'pipe',
      }),
    );
  const { key } = gatepack('keys create --company acme --name ci --permission orders:write,keys:manage');
  let charges = 0;
  const payments = await listen((req, res) =>
    res.writeHead(req.url === '/fees' ? 500 : 200).end(JSON.stringify({ id: req.url === '/fees' || ++charges })),
  );
  const PORT = await freePort();
  const server = closing(
    spawn(process.execPath, ['app.mjs'], { cwd, env: { PORT, PAYMENTS_URL: payments.url, ...env } }),
    'kill',
  );
  await once(server.stdout, 'data');

  const call = (path, body, headers = { 'x-api-key': key }) =>
    send(`http://127.0.0.1:${PORT}`, {
      path,
      body,
      method: body && 'POST',
      headers: { 'content-type': 'application/json', 'idempotency-key': 'first', ...headers },
    });
  const order = '{"sku":"tea","quantity":2}';
  expect([(await call('/me', undefined, {})).json.code, (await call('/me')).json.companyId]).toEqual([
    'api_key_missing',
    'acme',
  ]);
  expect([(await call('/quotes', order)).json, (await call('/quotes', '{"quantity":0}')).json.errors.length]).toEqual([
    { total: 10 },
    2,
  ]);
  expect((await call('/fees')).json).toEqual({ percent: 2, estimated: true });
  expect([(await call('/orders', order)).json.chargeId, (await call('/orders', order)).json.chargeId]).toEqual([1, 1]);
  expect([(await call('/usage')).json.used, gatepack('usage')[0].used, (await call('/keys')).json.keys.length]).toEqual(
    [1, 1, 1],
  );
}

test("the guide's app does what the guide says", () => follow(onOneMachine, 'orders.db'));

withOwnServers('the last step of the guide', () => {
  test('works on PostgreSQL and Redis', async () => {
    const [postgres, redis] = [closing(await startPostgres(), 'remove'), closing(await startRedis(), 'remove')];
    await follow(onSeveralMachines(), postgres.url, { DATABASE_URL: postgres.url, REDIS_URL: redis.url });
  }, 60_000);
});
