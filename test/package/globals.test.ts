import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';

const entries = Object.entries(JSON.parse(readFileSync('package.json', 'utf8')).exports)
  .filter(([, target]) => target.types)
  .map(([entry]) => `gatepack${entry.slice(1)}`);

const run = (script) =>
  execFileSync(process.execPath, ['--input-type=module', '-e', script], { encoding: 'utf8' }).trim();

test.each(entries)('importing %s changes nothing global', (entry) => {
  const script = `
    const http = (await import('node:http')).default;
    const holders = [globalThis, Error, Object.prototype, Promise.prototype, http, http.ServerResponse.prototype];
    const look = () => [
      ...holders.flatMap((holder) => Reflect.ownKeys(holder).map((key) => [key, Object.getOwnPropertyDescriptor(holder, key).value])),
      ...process.eventNames().map((name) => [name, process.listenerCount(name)]),
    ];
    const before = look();
    await import('${entry}');
    // Node turns some of its globals from getters into values when they are first read.
    const isNew = ([key, value]) => !before.some(([known, was]) => known === key && (was === undefined || Object.is(was, value)));
    console.log(look().filter(isNew).map(([key]) => String(key)).join());`;
  expect(run(script)).toBe('');
});

test("Node's own fetch still works after a client has been used", () => {
  const script = `
    import { createServer } from 'node:http';
    import { createClient } from 'gatepack/client';
    const server = createServer((req, res) => req.pipe(res)).listen(0, '127.0.0.1', async () => {
      const url = 'http://127.0.0.1:' + server.address().port;
      await createClient().get(url);
      console.log(await (await fetch(url, { method: 'POST', body: 'ok', headers: { 'content-length': '2' } })).text());
      process.exit();
    });`;
  expect(run(script)).toBe('ok');
});
