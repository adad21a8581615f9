import { existsSync } from 'node:fs';
import { StoreError } from '../core/errors.js';
import { quote } from '../core/text.js';
import { PostgresIdempotencyStore, PostgresKeyStore, PostgresUsageStore } from '../stores/postgres/index.js';
import { mayHoldPassword } from '../stores/sqlite/connection.js';
import { SqliteIdempotencyStore, SqliteKeyStore, SqliteUsageStore } from '../stores/sqlite/index.js';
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

/** The classes for each kind of tables. */
export const STORES = {
  keys: { sqlite: SqliteKeyStore, postgres: PostgresKeyStore },
  usage: { sqlite: SqliteUsageStore, postgres: PostgresUsageStore },
  idempotency: { sqlite: SqliteIdempotencyStore, postgres: PostgresIdempotencyStore },
};

export type TableKind = keyof typeof STORES;
type StoreOf<Kind extends TableKind> = Awaited<ReturnType<(typeof STORES)[Kind]['sqlite' | 'postgres']['open']>>;

export function migrationSql(tables: TableKind, flags: Flags, terminal: Terminal): string {
  const tablePrefix = flags['table-prefix'];
  if (chooseDatabase(flags, terminal).kind === 'sqlite') return STORES[tables].sqlite.migrationSql({ tablePrefix });
  return STORES[tables].postgres.migrationSql({ tablePrefix, schema: flags.schema });
}

/** Opens a store for one piece of work. Only with `migrate` is a file or a table ever created. */
export async function withStore<Kind extends TableKind, T>(
  tables: Kind,
  flags: Flags,
  terminal: Terminal,
  migrate: boolean,
  work: (store: StoreOf<Kind>) => Promise<T>,
): Promise<T> {
  const { kind, place } = chooseDatabase(flags, terminal);
  const options = { migrate, tablePrefix: flags['table-prefix'] };
  const pool = kind === 'postgres' ? await createPool(place) : undefined;
  const isNew = kind === 'sqlite' && !existsSync(place);
  const { sqlite, postgres } = STORES[tables];
  let store: StoreOf<TableKind> | undefined;
  try {
    store = await (pool ? postgres.open(pool, { ...options, schema: flags.schema }) : sqlite.open(place, options));
    if (isNew) terminal.warn(`Created a new database at ${quote(place, 300)}.`);
    return await work(store as StoreOf<Kind>);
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
