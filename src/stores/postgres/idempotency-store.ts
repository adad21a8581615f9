import { checkOptions } from '../../core/options.js';
import type { IdempotencyRecord, IdempotencyStore } from '../../resilience/idempotency/store.js';
import { POSTGRES_RULES, PostgresConnection, type PostgresOptions } from './connection.js';
import { type MigrationSqlOptions, migrationSql, nameOf, type PostgresTables } from './migrations.js';
import type { PostgresPool } from './pool.js';

const TABLES: PostgresTables = {
  kind: 'idempotency',
  ledger: 'idempotency_migrations',
  steps: (placement) => [
    `
CREATE TABLE ${nameOf('idempotency', placement)} (
  id text COLLATE "C" PRIMARY KEY,
  owner text NOT NULL,
  fingerprint text NOT NULL,
  answer text,
  expires_at timestamptz NOT NULL
);
CREATE INDEX ON ${nameOf('idempotency', placement)} (expires_at);`,
  ],
};

/**
 * Idempotency keys in PostgreSQL, which a whole fleet shares. Leases go by the database's clock.
 * @example idempotency({ store: await PostgresIdempotencyStore.open(pool) })
 */
export class PostgresIdempotencyStore implements IdempotencyStore {
  readonly #database: PostgresConnection;

  /** Uses your pool, which stays yours to end. */
  static async open(pool: PostgresPool, options: PostgresOptions = {}): Promise<PostgresIdempotencyStore> {
    checkOptions('PostgresIdempotencyStore.open', options, POSTGRES_RULES);
    return new PostgresIdempotencyStore(
      await PostgresConnection.open('PostgresIdempotencyStore.open', pool, TABLES, options),
    );
  }

  /** The SQL that brings a database from a version, by default from nothing, to this release's. */
  static migrationSql(options: MigrationSqlOptions = {}): string {
    return migrationSql(TABLES, options);
  }

  private constructor(database: PostgresConnection) {
    this.#database = database;
  }

  /** @internal */
  async put(id: string, record: IdempotencyRecord, lifeMs: number): Promise<IdempotencyRecord | undefined> {
    const database = this.#database;
    const table = database.nameOf('idempotency');
    const write = `
      INSERT INTO ${table} AS old VALUES ($1, $2, $3, $4, clock_timestamp() + $5::float8 * interval '1 ms')
      ON CONFLICT (id) DO UPDATE SET (owner, fingerprint, answer, expires_at) = ($2, $3, $4, excluded.expires_at)
      WHERE old.expires_at <= clock_timestamp() OR (old.owner = $2 AND old.answer IS NULL)
      RETURNING 'true'::text`;
    const read = `
      SELECT json_strip_nulls(json_build_object('owner', owner, 'fingerprint', fingerprint, 'answer', answer))::text
      FROM ${table} WHERE id = $1 AND expires_at > clock_timestamp()`;
    // What stood in the way of the write may have gone by the time of the read.
    while ((await database.query(write, [id, record.owner, record.fingerprint, record.answer, lifeMs])).length === 0) {
      const [other] = await database.query<IdempotencyRecord>(read, [id]);
      if (other !== undefined) return other;
    }
    database.pruneSoon({ [table]: 'expires_at <= now()' });
    return undefined;
  }

  close(): Promise<void> {
    return this.#database.close();
  }
}
