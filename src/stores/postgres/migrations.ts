import { DEFAULT_TABLE_PREFIX, migrationsAfter, needsMigration } from '../sql.js';
import { type PostgresPool, type Queryable, transact } from './pool.js';

/** Where the tables are. Both names have been checked to need no escaping. */
export interface Placement {
  schema?: string;
  tablePrefix?: string;
}

/** Its payload is a hash for a change, `+` for new keys, and `*` for anything else. */
export const CHANNEL = 'gatepack_keys_v1';

/** "gatepack" in ASCII. */
const MIGRATION_LOCK = 0x676174657061636bn;

export function nameOf(object: string, { schema, tablePrefix = DEFAULT_TABLE_PREFIX }: Placement): string {
  return `${schema === undefined ? '' : `"${schema}".`}"${tablePrefix}${object}"`;
}

/** One step for each version. A released step never changes. */
function steps(placement: Placement): string[] {
  const keys = nameOf('keys', placement);
  const notify = nameOf('keys_notify', placement);
  return [
    `
CREATE TABLE ${keys} (
  id text COLLATE "C" PRIMARY KEY,
  hash text COLLATE "C" NOT NULL UNIQUE,
  name text NOT NULL,
  display_prefix text NOT NULL,
  company_id text NOT NULL,
  org_id text,
  project_id text,
  permissions text[] NOT NULL,
  active boolean NOT NULL,
  created_at timestamptz NOT NULL,
  expires_at timestamptz,
  revoked_at timestamptz,
  last_used_at timestamptz,
  replaced_by text
);
CREATE INDEX ON ${keys} (company_id, id);

-- Triggers send the notices, so that a change made by hand reaches the caches too.
CREATE OR REPLACE FUNCTION ${notify}() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  IF TG_LEVEL = 'ROW' THEN
    PERFORM pg_notify('${CHANNEL}', OLD.hash);
  ELSE
    PERFORM pg_notify('${CHANNEL}', CASE TG_OP WHEN 'INSERT' THEN '+' ELSE '*' END);
  END IF;
  RETURN NULL;
END $$;
CREATE TRIGGER key_changed AFTER DELETE OR UPDATE OF
  id, hash, name, display_prefix, company_id, org_id, project_id, permissions, active, expires_at, revoked_at, replaced_by
  ON ${keys} FOR EACH ROW EXECUTE FUNCTION ${notify}();
CREATE TRIGGER keys_changed AFTER INSERT OR TRUNCATE
  ON ${keys} FOR EACH STATEMENT EXECUTE FUNCTION ${notify}();`,
  ];
}

function ledgerSql(placement: Placement): string {
  const { schema } = placement;
  const table = `CREATE TABLE IF NOT EXISTS ${nameOf('migrations', placement)} (version integer PRIMARY KEY);\n`;
  if (schema === undefined) return table;
  // CREATE SCHEMA IF NOT EXISTS needs the right to create one even when it exists.
  const missing = `NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = '${schema}')`;
  return `DO $$ BEGIN IF ${missing} THEN CREATE SCHEMA "${schema}"; END IF; END $$;\n${table}`;
}

export function sqlAfter(version: number, placement: Placement): string {
  return ledgerSql(placement) + migrationsAfter(version, steps(placement), nameOf('migrations', placement));
}

export async function migrate(pool: PostgresPool, placement: Placement, allowed: boolean): Promise<void> {
  const latest = steps(placement).length;
  // A database that is up to date is only read, so the app's role needs no right to create.
  const { rows } = await pool.query('SELECT 1 WHERE to_regclass($1) IS NOT NULL', [nameOf('migrations', placement)]);
  if (!needsMigration(rows.length === 0 ? 0 : await versionOf(pool, placement), latest, allowed)) return;
  await transact(pool, Infinity, async (client) => {
    await client.query(`SELECT pg_advisory_xact_lock(${MIGRATION_LOCK})`);
    await client.query(ledgerSql(placement));
    const version = await versionOf(client, placement);
    if (needsMigration(version, latest, true)) await client.query(sqlAfter(version, placement));
  });
}

async function versionOf(database: Queryable, placement: Placement): Promise<number> {
  const { rows } = await database.query(`SELECT max(version) AS version FROM ${nameOf('migrations', placement)}`);
  return Number((rows[0] as { version: number | null }).version ?? 0);
}
