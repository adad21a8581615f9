// How long a change takes to reach another instance, beside the round trip of the server that carries it.
import { BreakerRegistry, CachedKeyStore, issueKey } from 'gatepack';
import { PostgresKeyStore } from 'gatepack/postgres';
import { shareBreakers } from 'gatepack/redis';
import { Redis } from 'ioredis';
import pg from 'pg';
import { installed, startPostgres, startRedis } from '../test/support/services.js';
import { median, quick } from './support/measure.js';

/** `prepare` sets a trial up, and returns what to time. */
async function time(title, prepare) {
  const times = [];
  for (let trial = 0; trial < (quick ? 5 : 300); trial++) {
    const run = await prepare();
    const start = performance.now();
    await run();
    times.push(performance.now() - start);
  }
  console.log(`  ${title.padEnd(34)} median ${median(times).toFixed(2)} ms, worst ${Math.max(...times).toFixed(2)} ms`);
}

async function until(seen) {
  for (const end = Date.now() + 5000; !(await seen()); await new Promise(setImmediate)) {
    if (Date.now() > end) throw new Error('The change never arrived.');
  }
}

async function revocations(url) {
  const pools = [1, 2].map(() => new pg.Pool({ connectionString: url }));
  const here = await PostgresKeyStore.open(pools[0]);
  const there = new CachedKeyStore(await PostgresKeyStore.open(pools[1]));
  await time('a PostgreSQL round trip', () => () => pools[0].query('SELECT 1'));
  await time('a revocation, commit included', async () => {
    const { id, hash } = (await issueKey(here, { name: 'bench', companyId: 'acme' })).record;
    await until(async () => (await there.findByHash(hash)) && !(there.findByHash(hash) instanceof Promise));
    return () => here.revoke(id).then(() => until(async () => (await there.findByHash(hash)).revokedAt));
  });
  await Promise.all([here.close(), there.close()]);
  await Promise.all(pools.map((pool) => pool.end()));
}

async function trips(url) {
  const clients = [new Redis(url), new Redis(url)];
  const registries = clients.map(() => new BreakerRegistry({ defaults: { failureThreshold: 1 } }));
  const sharings = await Promise.all(registries.map((registry, index) => shareBreakers(registry, clients[index])));
  const [here, there] = registries.map((registry) => registry.getOrCreate('bench'));
  const change = (make, state) => () => until(() => there.state === state, make());
  const [trip, reset] = [change(() => here.recordFailure(), 'open'), change(() => here.reset(), 'closed')];
  await time('a Redis round trip', () => () => clients[0].ping());
  await time('a trip', () => reset().then(() => trip));
  await time('a manual reset', () => trip().then(() => reset));
  await Promise.all([...sharings.map((sharing) => sharing.close()), ...clients.map((client) => client.quit())]);
}

console.log('\nFrom a change on one instance until another has it');
for (const [present, start, measure] of [
  [installed.postgres, startPostgres, revocations],
  [installed.redis, startRedis, trips],
]) {
  const server = present
    ? await start()
    : console.log(`  Its server is not installed, so ${measure.name} are left out.`);
  if (server) await measure(server.url).finally(server.remove);
}
