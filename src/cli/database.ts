import { existsSync } from 'node:fs';
import type { KeyStore } from '../auth/keys/store.js';
import { StoreError } from '../core/errors.js';
import { quote } from '../core/text.js';
import { PostgresKeyStore } from '../stores/postgres/index.js';
import { mayHoldPassword } from '../stores/sqlite/connection.js';
import { SqliteKeyStore } from '../stores/sqlite/index.js';
import { type Flags, type Terminal, UsageError } from './command.js';

interface Database {
  readonly kind: 'postgres' | 'sqlite';
  readonly place: string;
}

export function chooseDatabase(flags: Flags, { env }: Terminal): Database {
  const place = flags.db ?? (env.GATEPACK_DB || env.DATABASE_URL);
  if (!place) throw new UsageError('Name the database with --db, GATEPACK_DB or DATABASE_URL.');
  if (/^postgres(?:ql)?:\/\//i.test(place)) return { kind: 'postgres', place };
  if (place === ':memory:' || mayHoldPassword(place))
    throw new UsageError('The database must be a file path or a postgres:// URL.');
  if (flags.schema !== undefined) throw new UsageError('--schema is for PostgreSQL. For SQLite, use --table-prefix.');
  return { kind: 'sqlite', place: place.replace(/^(?:file|sqlite):/, '') };
}

export function migrationSql(flags: Flags, terminal: Terminal): string {
  const tablePrefix = flags['table-prefix'];
  if (chooseDatabase(flags, terminal).kind === 'sqlite') return SqliteKeyStore.migrationSql({ tablePrefix });
  return PostgresKeyStore.migrationSql({ tablePrefix, schema: flags.schema });
}

/** Opens the store for one piece of work. Only with `migrate` is a file or a table ever created. */
export async function withStore<T>(
  flags: Flags,
  terminal: Terminal,
  migrate: boolean,
  work: (store: KeyStore) => Promise<T>,
): Promise<T> {
  const { kind, place } = chooseDatabase(flags, terminal);
  const options = { migrate, tablePrefix: flags['table-prefix'] };
  const pool = kind === 'postgres' ? await createPool(place) : undefined;
  const isNew = kind === 'sqlite' && !existsSync(place);
  let store: KeyStore | undefined;
  try {
    store = await (pool
      ? PostgresKeyStore.open(pool, { ...options, schema: flags.schema })
      : SqliteKeyStore.open(place, options));
    if (isNew) terminal.warn(`Created a new database at ${quote(place, 300)}.`);
    return await work(store);
  } finally {
    await store?.close();
    await pool?.end();
  }
}

async function createPool(connectionString: string) {
  const { default: pg } = await import('pg').catch(() => {
    throw new StoreError('store_driver_missing', 'The PostgreSQL driver is not installed. Run "npm install pg".');
  });
  return new pg.Pool({ connectionString, max: 1, connectionTimeoutMillis: 10_000 });
}
