import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { hashKey, MemoryKeyStore } from 'gatepack';
import { PostgresKeyStore } from 'gatepack/postgres';
import { SqliteKeyStore } from 'gatepack/sqlite';
import pg from 'pg';
import { installed, startPostgres } from '../test/support/services.js';
import { postOrders } from './support/load.js';
import { quick, race } from './support/measure.js';
import { contest } from './support/processes.js';

const SIZES = quick ? [1000, 100] : [1_000_000, 100_000];
const BATCH = 100_000;

async function filled(store, size) {
  const common = {
    name: 'bench',
    displayPrefix: '',
    companyId: 'acme',
    permissions: [],
    active: true,
    createdAt: new Date(),
  };
  for (let start = 0; start < size; start += BATCH) {
    const numbers = Array.from({ length: Math.min(BATCH, size) }, (_, index) => start + index);
    await store.create(
      numbers.map((number) => ({ ...common, id: String(number).padStart(8, '0'), hash: hashKey(`key ${number}`) })),
    );
  }
  return store;
}

async function compareSizes(title, count, open) {
  const stores = [];
  const contenders = {};
  for (const size of SIZES) {
    const store = await filled(await open(size), size);
    stores.push(store);
    contenders[`${size.toLocaleString('en')} keys`] = async (times) => {
      for (let i = 0; i < times; i++) {
        if (!(await store.findByHash(hashKey(`key ${Math.floor(Math.random() * size)}`))))
          throw new Error('A key is missing.');
      }
    };
  }
  await race(`Hashing and finding a random key, with no cache: ${title}`, count, contenders);
  for (const store of stores) await store.close();
}

const folder = mkdtempSync(join(tmpdir(), 'gatepack-bench-'));
const postgres = installed.postgres ? await startPostgres() : undefined;
try {
  await compareSizes('SQLite', 2000, (size) => SqliteKeyStore.open(join(folder, `${size}.db`)));
  await compareSizes('memory', 20_000, () => new MemoryKeyStore());
  if (postgres === undefined) {
    console.log('\nPostgreSQL is not installed, so its rows are left out.');
  } else {
    const pool = new pg.Pool({ connectionString: postgres.url });
    await compareSizes('PostgreSQL', 1000, (size) => PostgresKeyStore.open(pool, { tablePrefix: `n${size}_` }));
    await pool.end();
    const stores = { 'cached PostgreSQL': ['koa', 'gatepack', postgres.url], memory: ['koa', 'gatepack'] };
    await contest(
      'The guarded POST on Koa 3, by key store',
      new URL('servers/orders.js', import.meta.url),
      stores,
      postOrders,
    );
  }
} finally {
  await postgres?.remove();
  rmSync(folder, { recursive: true });
}
