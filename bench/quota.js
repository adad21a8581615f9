// One tenant's requests, 32 at a time, against a limit in PostgreSQL. Each contender has a pool of ten connections.
import { EventEmitter } from 'node:events';
import { quota, setTenant } from 'gatepack/express';
import { PostgresUsageStore } from 'gatepack/postgres';
import pg from 'pg';
import { RateLimiterPostgres } from 'rate-limiter-flexible';
import { installed, startPostgres } from '../test/support/services.js';
import { print, quick } from './support/measure.js';

if (!installed.postgres) {
  console.log('\nThe quota benchmark is skipped. To run it: apt-get install postgresql');
  process.exit();
}

const LIMIT = 1e9;
const postgres = await startPostgres();
const pools = [0, 1].map(() => new pg.Pool({ connectionString: postgres.url, max: 10 }));
try {
  const store = await PostgresUsageStore.open(pools[0]);
  const middleware = quota({ limit: LIMIT, period: 'month', store, onStoreError: 'deny' });
  const peer = await new Promise((resolve, reject) => {
    const options = { storeClient: pools[1], points: LIMIT, duration: 86_400, clearExpiredByTimeout: false };
    const limiter = new RateLimiterPostgres(options, (error) => (error ? reject(error) : resolve(limiter)));
  });
  let admitted = 0;
  const contenders = {
    gatepack: () =>
      new Promise((resolve, reject) => {
        const req = { headers: {}, socket: {} };
        const res = Object.assign(new EventEmitter(), { hasHeader() {}, getHeader() {}, setHeader() {}, end: reject });
        setTenant(req, { companyId: 'acme' });
        middleware(req, res, (error) => (error ? reject(error) : resolve(admitted++)));
      }),
    'rate-limiter-flexible': () => peer.consume('acme'),
  };

  const rounds = [];
  for (let round = 0; round < (quick ? 2 : 8); round++) {
    const times = {};
    for (const [name, charge] of Object.entries(contenders)) {
      const start = performance.now();
      let count = 0;
      const client = async () => {
        for (; performance.now() - start < (quick ? 100 : 1000); count++) await charge();
      };
      await Promise.all(Array.from({ length: 32 }, client));
      times[name] = ((performance.now() - start) * 1000) / count;
    }
    rounds.push(times);
  }
  print('A quota on PostgreSQL, with 32 concurrent requests of one tenant', 'µs', rounds.slice(1));
  const used = (await store.list()).reduce((sum, record) => sum + record.used, 0);
  if (used !== admitted) throw new Error(`${admitted} were admitted, and ${used} counted.`);
} finally {
  await Promise.all(pools.map((pool) => pool.end()));
  await postgres.remove();
}
