import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { send } from '../support/http.js';
import { closing, uniqueName, withOwnServers } from '../support/needs.js';
import { startPostgres, startRedis } from '../support/services.js';
import { eventually, sleep } from '../support/time.js';

const script = (path) => fileURLToPath(new URL(path, import.meta.url));

async function startInstance(env) {
  const child = closing(
    spawn(process.execPath, [script('instance.js')], { env, stdio: ['ignore', 'pipe', 'inherit'] }),
    'kill',
  );
  const url = `http://127.0.0.1:${String((await once(child.stdout, 'data'))[0]).trim()}`;
  return {
    child,
    issue: async () => (await send(url, { method: 'POST', path: '/keys' })).json,
    status: async (key, path = '/') => (await send(url, { path, headers: { 'x-api-key': key } })).status,
  };
}

withOwnServers('a fleet of processes', () => {
  test('acts as one, and goes on doing so after each server is killed under traffic', async () => {
    const [postgres, redis] = [closing(await startPostgres(), 'remove'), closing(await startRedis(), 'remove')];
    const env = { DATABASE_URL: postgres.url, REDIS_URL: redis.url };
    const fleet = await Promise.all(
      ['ioredis', 'node-redis', 'ioredis'].map((REDIS_CLIENT) => startInstance({ ...env, REDIS_CLIENT })),
    );
    const allAnswer = (status, key, path) =>
      eventually(
        async () =>
          expect(await Promise.all(fleet.map((each) => each.status(key, path)))).toEqual([status, status, status]),
        20_000,
      );

    async function actsAsOne() {
      const { key, record } = await eventually(async () => (await fleet[0].issue()) ?? expect.unreachable());
      await allAnswer(200, key);
      await eventually(async () => {
        const fresh = await fleet[1].issue();
        const answers = await Promise.all(
          Array.from({ length: 45 }, (_, i) => fleet[i % 3].status(fresh.key, '/limited')),
        );
        expect(answers.filter((status) => status === 200)).toHaveLength(20);
      }, 20_000);
      const guarded = `/guarded/${uniqueName()}`;
      for (const _ of [1, 2]) await fleet[2].status(key, `${guarded}/500`);
      await allAnswer(503, key, `${guarded}/200`);
      await promisify(execFile)(process.execPath, [script('../../dist/cli/bin.js'), 'keys', 'revoke', record.id], {
        env,
      });
      await allAnswer(401, key);
      return key;
    }

    const revoked = await actsAsOne();
    const good = (await fleet[0].issue()).key;
    const seen = { good: new Set(), bad: new Set(), acknowledged: [] };
    let running = true;
    const traffic = fleet.map(async (instance) => {
      for (let turn = 0; running && turn < 5000; turn++) {
        seen.good.add(await instance.status(good, '/limited'));
        seen.bad.add(await instance.status(revoked)).add(await instance.status(`junk-${turn}`));
        seen.acknowledged.push((await instance.issue())?.key);
        await sleep(25);
      }
    });
    try {
      for (const server of [postgres, redis]) {
        await sleep(200);
        await server.kill();
        await sleep(400);
        await server.start();
        await actsAsOne();
      }
    } finally {
      running = false;
      await Promise.all(traffic);
    }

    expect([...seen.good].sort()).toEqual([200, 429, 503]);
    expect([...seen.bad].sort()).toEqual([401, 503]);
    expect(seen.acknowledged).toContain(undefined);
    for (const key of seen.acknowledged.filter(Boolean)) expect(await fleet[0].status(key)).toBe(200);
    expect(fleet.map(({ child }) => child.exitCode)).toEqual([null, null, null]);
  }, 120_000);
});
