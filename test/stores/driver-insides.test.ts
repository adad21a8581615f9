// The stores lean on these parts of their drivers, which the drivers' documents do not promise.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { BreakerRegistry } from 'gatepack';
import { shareBreakers } from 'gatepack/redis';
import pg from 'pg';
import { expect, onTestFinished, test } from 'vitest';
import { Listener } from '../../src/stores/postgres/listener.js';
import { clientFactoryOf } from '../../src/stores/postgres/own-client.js';
import { closing, databaseUrl, newSchema, withOwnServers, withPostgres } from '../support/needs.js';
import { SHAPES } from '../support/redis-shapes.js';
import { startRedis } from '../support/services.js';
import { eventually } from '../support/time.js';

withOwnServers('ioredis', () => {
  test.each([5, 6])('sharing ends when a client of version %i is disconnected during an outage', async (version) => {
    const redis = closing(await startRedis(), 'remove');
    const client = await SHAPES[`ioredis ${version} single`](redis.port, { retryStrategy: () => 60_000 });
    const registry = new BreakerRegistry();
    closing(await shareBreakers(registry, client, { onError() {} }));
    await redis.kill();
    await eventually(() => expect(client.status).toBe('reconnecting'));
    expect(registry.watchers.size).toBe(1);
    client.disconnect();
    await eventually(() => expect(registry.watchers.size).toBe(0));
  });
});

test("the listener logs in with the pool's password, which pg hides among its options", async () => {
  const askForPassword = Buffer.from([0x52, 0, 0, 0, 8, 0, 0, 0, 3]);
  const answers = [];
  const server = createServer((socket) => {
    socket.on('error', () => {});
    socket.once('data', () => {
      socket.once('data', (answer) => answers.push(String(answer)) && socket.destroy()).write(askForPassword);
    });
  });
  await once(closing(server).listen(0, '127.0.0.1'), 'listening');
  const pool = new pg.Pool({ host: '127.0.0.1', port: server.address().port, user: 'ann', password: 'hunter2' });
  await closing(new Listener(await clientFactoryOf(pool), new Set(), () => {})).ready;
  expect(answers[0]).toContain('hunter2');
});

withPostgres('pg', () => {
  test("the listener's connection does not keep the process alive", async () => {
    const script = `
      import { CachedKeyStore } from 'gatepack';
      import { PostgresKeyStore } from 'gatepack/postgres';
      import pg from 'pg';
      const [connectionString, schema] = process.argv.slice(1);
      const pool = new pg.Pool({ connectionString, application_name: schema });
      new CachedKeyStore(await PostgresKeyStore.open(pool, { schema }));
      const listening = "SELECT 1 FROM pg_stat_activity WHERE application_name = $1 AND query LIKE 'LISTEN%'";
      while ((await pool.query(listening, [schema])).rowCount === 0);
      await pool.end();`;
    const args = ['--input-type=module', '-e', script, databaseUrl, newSchema()];
    const child = spawn(process.execPath, args, { stdio: 'inherit' });
    onTestFinished(() => void child.kill('SIGKILL'));
    expect(await once(child, 'exit')).toEqual([0, null]);
  });
});
