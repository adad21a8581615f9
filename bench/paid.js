// 32 concurrent POSTs, each with a new Idempotency-Key, through idempotency and a quota on each kind of store.
// It goes by the clock and not by CPU time, since much of the cost is the database's.
import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { installed, startPostgres, startRedis } from '../test/support/services.js';
import { print, quick } from './support/measure.js';
import { start } from './support/processes.js';

if (!installed.postgres || !installed.redis) {
  console.log('\nThe paid benchmark is skipped. To run it: apt-get install postgresql redis-server');
  process.exit();
}

/** Gives the microseconds for each request. */
async function load(port, { companies, connections }, ms) {
  const began = performance.now();
  let answered = 0;
  const connection = (_, index) =>
    new Promise((resolve, reject) => {
      const send = () =>
        socket.write(
          `POST /orders HTTP/1.1\r\nHost: localhost\r\nCompany: c${index % companies}\r\nIdempotency-Key: ${randomUUID()}\r\n` +
            'Content-Type: application/json\r\nContent-Length: 13\r\n\r\n{"sku":"tea"}',
        );
      const socket = connect(port, '127.0.0.1', send).on('error', reject).on('close', resolve);
      socket.on('data', (answer) => {
        if (answer.toString('latin1', 9, 12) !== '201')
          return socket.destroy(new Error(`Unexpected answer: ${answer}`));
        answered++;
        if (performance.now() - began < ms) send();
        else socket.end();
      });
    });
  await Promise.all(Array.from({ length: connections }, connection));
  return ((performance.now() - began) * 1000) / answered;
}

const [postgres, redis, folder] = [await startPostgres(), await startRedis(), mkdtempSync(join(tmpdir(), 'gatepack-'))];
const FORMS = {
  PostgreSQL: ['postgres', postgres.url],
  'PostgreSQL by hand': ['hand', postgres.url],
  'by hand, prepared': ['prepared', postgres.url],
  SQLite: ['sqlite', folder],
  Redis: ['redis', redis.url],
  memory: ['memory'],
  neither: ['bare'],
};
const SHAPES = {
  'for one company': { companies: 1, connections: 32 },
  'for 32 companies': { companies: 32, connections: 32 },
  'one request at a time': { companies: 1, connections: 1 },
};
const running = [];
try {
  for (const [name, args] of Object.entries(FORMS))
    running.push({ name, ...(await start(new URL('servers/paid.js', import.meta.url), args)) });
  for (const { hello } of running) await load(hello.port, SHAPES['for one company'], quick ? 50 : 5000);
  for (const [title, shape] of Object.entries(SHAPES)) {
    const rounds = [];
    for (let round = 0; round < (quick ? 2 : 12); round++) {
      const times = Object.fromEntries(running.map(({ name }) => [name, 0]));
      const order = round % 2 === 0 ? running : running.toReversed();
      for (const { name, hello } of order) times[name] = await load(hello.port, shape, quick ? 50 : 500);
      rounds.push(times);
    }
    print(`Idempotency and a quota, ${title}`, 'µs', rounds.slice(1));
  }
} finally {
  for (const { child } of running) child.kill();
  await Promise.all([postgres.remove(), redis.remove()]);
  rmSync(folder, { recursive: true, force: true });
}
