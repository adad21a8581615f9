import { migrationsAfter, needsMigration } from '../sql.js';
import { type Handle, transact, whenUnlocked } from './driver.js';

/** One step for each version. A released step never changes. Times are epoch milliseconds. */
const steps = (prefix: string) => [
  `
CREATE TABLE "${prefix}keys" (
  id TEXT NOT NULL PRIMARY KEY,
  hash TEXT NOT NULL UNIQUE,
  name TEXT NOT NULL,
  display_prefix TEXT NOT NULL,
  company_id TEXT NOT NULL,
  org_id TEXT,
  project_id TEXT,
  permissions TEXT NOT NULL,
  active INTEGER NOT NULL,
  created_at INTEGER NOT NULL,
  expires_at INTEGER,
  revoked_at INTEGER,
  last_used_at INTEGER,
  replaced_by TEXT
);
CREATE INDEX "${prefix}keys_company" ON "${prefix}keys" (company_id, id);`,
];

export function sqlAfter(version: number, prefix: string): string {
  const ledger = `"${prefix}migrations"`;
  return `CREATE TABLE IF NOT EXISTS ${ledger} (version INTEGER PRIMARY KEY);\n${migrationsAfter(version, steps(prefix), ledger)}`;
}

export async function migrate(database: Handle, prefix: string, allowed: boolean): Promise<void> {
  const latest = steps(prefix).length;
  if (!needsMigration(await whenUnlocked(() => versionOf(database, prefix)), latest, allowed)) return;
  await transact(database, () => {
    // Another process may have done it while this one waited for the lock.
    const version = versionOf(database, prefix);
    if (needsMigration(version, latest, true)) database.exec(sqlAfter(version, prefix));
  });
}

function versionOf(database: Handle, prefix: string): number {
  const ledger = `${prefix}migrations`;
  if (database.prepare('SELECT name FROM sqlite_master WHERE name = ? COLLATE NOCASE').all(ledger).length === 0)
    return 0;
  const [row] = database.prepare(`SELECT max(version) AS version FROM "${ledger}"`).all() as [
    { version: number | null },
  ];
  return Number(row.version ?? 0);
}
