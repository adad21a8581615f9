import { fromJson, PostgresConnection, type PostgresOptions } from '../stores/postgres/connection.js';
import * as postgres from '../stores/postgres/migrations.js';
import type { PostgresPool } from '../stores/postgres/pool.js';
import { USAGE_TABLES as POSTGRES_USAGE, toJson } from '../stores/postgres/usage-store.js';
import { SqliteConnection } from '../stores/sqlite/connection.js';
import { toSqlValue } from '../stores/sqlite/driver.js';
import * as sqlite from '../stores/sqlite/migrations.js';
import { USAGE_TABLES as SQLITE_USAGE } from '../stores/sqlite/usage-store.js';
import type { CopiedTable, Row } from './copy-tables.js';

/** One table in one of the two databases of a copy. */
export interface Side {
  count(): Promise<number>;
  /** The rows that follow `last`, in the table's order. */
  page(last: Row | undefined, limit: number): Promise<Row[]>;
  /** Adds the rows that it lacks, and merges the others, in one transaction. */
  merge(rows: readonly Row[]): Promise<void>;
  close(): Promise<void>;
}

const valuesOf = (row: Row, columns: readonly string[]) => columns.map((column) => row[column]);

/** The merged rows that differ from what the target holds. */
function changesTo(table: CopiedTable, held: readonly Row[], rows: readonly Row[]): Row[] {
  const idOf = (row: Row) => toJson(valuesOf(row, table.identity));
  const sources = new Map(rows.map((row) => [idOf(row), row]));
  return held.map(table.read).flatMap((target) => {
    const merged = table.merge(target, sources.get(idOf(target)) ?? target);
    return JSON.stringify(merged) === JSON.stringify(target) ? [] : [merged];
  });
}

function conflictClauses({ identity, columns }: CopiedTable): { keep: string; replace: string } {
  const assignments = columns.map((column) => `${column} = excluded.${column}`);
  return {
    keep: `ON CONFLICT (${identity}) DO NOTHING`,
    replace: `ON CONFLICT (${identity}) DO UPDATE SET ${assignments}`,
  };
}

export async function sqliteSide(table: CopiedTable, path: string, options: PostgresOptions): Promise<Side> {
  const tables = { companies: sqlite.COMPANY_TABLES, keys: sqlite.KEY_TABLES, usage: SQLITE_USAGE }[table.kind];
  const database = await SqliteConnection.open('copy', path, tables, { ...options, keepJournalMode: !options.migrate });
  const { columns, order, identity } = table;
  const name = database.nameOf(table.kind);
  const marks = (list: readonly string[]) => list.map(() => '?').join();
  const bound = (row: Row, list: readonly string[]) => valuesOf(row, list).map(toSqlValue);
  const { keep, replace } = conflictClauses(table);
  const insert = (row: Row, clause: string) =>
    database
      .statement(`INSERT INTO ${name} (${columns}) VALUES (${marks(columns)}) ${clause}`)
      .run(...bound(row, columns));
  return {
    count: async () => Number(database.read<{ n: number }>(`SELECT count(*) AS n FROM ${name}`, [])[0]?.n),
    async page(last, limit) {
      const where = last ? `WHERE (${order}) > (${marks(order)})` : '';
      return database
        .read<Row>(`SELECT * FROM ${name} ${where} ORDER BY ${order} LIMIT ${limit}`, last ? bound(last, order) : [])
        .map(table.read);
    },
    merge: (rows) =>
      database.transact(() => {
        const find = `SELECT * FROM ${name} WHERE (${identity}) = (${marks(identity)})`;
        const held = rows.flatMap((row) => database.read<Row>(find, bound(row, identity)));
        for (const row of rows) insert(row, keep);
        for (const row of changesTo(table, held, rows)) insert(row, replace);
      }),
    close: () => database.close(),
  };
}

export async function postgresSide(table: CopiedTable, pool: PostgresPool, options: PostgresOptions): Promise<Side> {
  const tables = { companies: postgres.COMPANY_TABLES, keys: postgres.KEY_TABLES, usage: POSTGRES_USAGE }[table.kind];
  const database = await PostgresConnection.open('copy', pool, tables, { ...options, queryTimeoutMs: 120_000 });
  const { columns, order, identity } = table;
  const name = database.nameOf(table.kind);
  const given = `json_populate_recordset(NULL::${name}, $1)`;
  const insert = `INSERT INTO ${name} (${columns}) SELECT ${columns} FROM ${given}`;
  const select = `SELECT row_to_json(t)::text FROM ${name} t`;
  const { keep, replace } = conflictClauses(table);
  return {
    count: async () => Number((await database.query(`SELECT count(*)::text FROM ${name}`, []))[0]),
    async page(last, limit) {
      const where = last ? `WHERE (${order}) > (${order.map((_, index) => `$${index + 1}`)})` : '';
      return (
        await database.query<Row>(
          `${select} ${where} ORDER BY ${order} LIMIT ${limit}`,
          last ? valuesOf(last, order) : [],
        )
      ).map(table.read);
    },
    merge: (rows) =>
      database.transact(async (client) => {
        const json = toJson(rows);
        if ((await client.query(`${insert} ${keep} RETURNING 1`, [json])).rows.length === rows.length) return;
        // The limit makes each row a look-up in the index, where a join might read the whole table for every page.
        const same = identity.map((column) => `t.${column} = g.${column}`).join(' AND ');
        const held = await client.query(
          `SELECT held.* FROM ${given} g, LATERAL (${select} WHERE ${same} LIMIT 1 FOR UPDATE) held`,
          [json],
        );
        const changes = changesTo(table, fromJson(held.rows), rows);
        if (changes.length > 0) await client.query(`${insert} ${replace}`, [toJson(changes)]);
      }),
    close: () => database.close(),
  };
}
