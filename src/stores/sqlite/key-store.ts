import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import type { KeyRecord } from '../../auth/keys/record.js';
import { BaseKeyStore, type KeyQuery, keyExists, type Revision } from '../../auth/keys/store.js';
import { StoreError } from '../../core/errors.js';
import { checkOptions, checkValue, is, required } from '../../core/options.js';
import { quote } from '../../core/text.js';
import { LastUsed, type UseTimes } from '../last-used.js';
import {
  COLUMNS,
  type Column,
  changedColumns,
  DEFAULT_TABLE_PREFIX,
  pageClause,
  type Row,
  SQL_RULES,
  type SqlStoreOptions,
  toRecord,
  toRow,
} from '../sql.js';
import {
  type Handle,
  openFile,
  type SqliteDatabase,
  type SqliteStatement,
  type SqlValue,
  transact,
  useWal,
  whenUnlocked,
} from './driver.js';
import { migrate, sqlAfter } from './migrations.js';

const DATABASE_RULE = required(is.either(is.text, is.withMethods('a SQLite handle', 'prepare', 'exec')));

/** Keys in a SQLite file, which a server and the `gatepack` command can use at the same time. */
export class SqliteKeyStore extends BaseKeyStore {
  readonly #database: Handle;
  readonly #owned: boolean;
  readonly #table: string;
  readonly #statements = new Map<string, SqliteStatement>();
  readonly #lastUsed: LastUsed;
  #closing: Promise<void> | undefined;
  #closed = false;
  #readOnly = false;

  /** Opens a path, or uses your handle from node:sqlite, better-sqlite3 or libsql, which stays yours to close. */
  static async open(source: string | SqliteDatabase, options: SqlStoreOptions = {}): Promise<SqliteKeyStore> {
    checkValue('SqliteKeyStore.open', 'the first argument', source, DATABASE_RULE);
    checkOptions('SqliteKeyStore.open', options, SQL_RULES);
    const { tablePrefix = DEFAULT_TABLE_PREFIX, migrate: mayMigrate = true } = options;
    const owned = typeof source === 'string';
    if (owned) checkPath(source, mayMigrate);
    const database = owned ? await openFile(source) : (source as Handle);
    try {
      if (owned) await whenUnlocked(() => database.exec('PRAGMA busy_timeout = 25; PRAGMA synchronous = FULL'));
      await migrate(database, tablePrefix, mayMigrate);
      await useWal(database);
      return new SqliteKeyStore(database, owned, `"${tablePrefix}keys"`, options);
    } catch (error) {
      if (owned) database.close();
      throw error;
    }
  }

  /** The SQL that brings a database from a version, by default from nothing, to this release's. */
  static migrationSql(options: { tablePrefix?: string | undefined; from?: number | undefined } = {}): string {
    checkOptions('migrationSql', options, { tablePrefix: SQL_RULES.tablePrefix, from: is.integer(0) });
    return sqlAfter(options.from ?? 0, options.tablePrefix ?? DEFAULT_TABLE_PREFIX);
  }

  private constructor(database: Handle, owned: boolean, table: string, options: SqlStoreOptions) {
    super();
    this.#database = database;
    this.#owned = owned;
    this.#table = table;
    this.#lastUsed = new LastUsed((times) => this.#writeUse(times), options);
  }

  findByHash(hash: string): KeyRecord | undefined {
    return this.#records('WHERE hash = ?', [hash])[0];
  }

  markUsed(id: string): void {
    if (!this.#readOnly) this.#lastUsed.mark(id);
  }

  /** Writes the last-used times, and closes the file if the store opened it. */
  close(): Promise<void> {
    this.#closing ??= this.#lastUsed.close().then(() => {
      this.#closed = true;
      this.#statements.clear();
      if (this.#owned) this.#database.close();
    });
    return this.#closing;
  }

  protected read(id: string): KeyRecord | undefined {
    return this.#records('WHERE id = ?', [id])[0];
  }

  protected select(query: KeyQuery & { limit: number }): KeyRecord[] {
    return this.#records(...pageClause(query, () => '?'));
  }

  protected insert(records: readonly KeyRecord[]): Promise<void> {
    return this.#transact(() => this.#add(records));
  }

  protected modify(id: string, revise: (current: KeyRecord) => Revision): Promise<Revision | undefined> {
    return this.#transact(() => {
      const current = this.read(id);
      if (current === undefined) return undefined;
      const [revised, added] = revise(current);
      const columns = changedColumns(current, revised);
      const assignments = columns.map((column) => `${column} = ?`).join(', ');
      if (columns.length > 0)
        this.#statement(`UPDATE ${this.#table} SET ${assignments} WHERE id = ?`).run(...valuesOf(revised, columns), id);
      if (added !== undefined) this.#add([added]);
      return [revised, added];
    });
  }

  protected remove(id: string): Promise<string | undefined> {
    return this.#transact(() => {
      const hash = this.read(id)?.hash;
      this.#statement(`DELETE FROM ${this.#table} WHERE id = ?`).run(id);
      return hash;
    });
  }

  #add(records: readonly KeyRecord[]): void {
    const marks = COLUMNS.map(() => '?').join(', ');
    const insert = this.#statement(`INSERT INTO ${this.#table} (${COLUMNS.join(', ')}) VALUES (${marks})`);
    try {
      for (const record of records) insert.run(...valuesOf(record, COLUMNS));
    } catch (error) {
      throw /UNIQUE constraint/.test(String(error)) ? keyExists() : error;
    }
  }

  async #writeUse(times: UseTimes): Promise<void> {
    if (this.#readOnly) return;
    const update = this.#statement(
      `UPDATE ${this.#table} SET last_used_at = max(?, coalesce(last_used_at, 0)) WHERE id = ?`,
    );
    try {
      await this.#transact(() => {
        for (const [id, time] of times) update.run(time, id);
      });
    } catch (error) {
      // It is reported once, and not for every batch.
      this.#readOnly = /readonly/i.test(String(error));
      throw error;
    }
  }

  #records(clause: string, values: string[]): KeyRecord[] {
    const rows = this.#statement(`SELECT * FROM ${this.#table} ${clause}`).all(...values);
    return (rows as Row[]).map(toRecord);
  }

  #transact<T>(work: () => T): Promise<T> {
    this.#checkOpen();
    return transact(this.#database, work);
  }

  #statement(sql: string): SqliteStatement {
    this.#checkOpen();
    const statement = this.#statements.get(sql) ?? this.#database.prepare(sql);
    this.#statements.set(sql, statement);
    return statement;
  }

  // libsql can abort the whole process when a closed handle is used.
  #checkOpen(): void {
    if (this.#closed) throw new StoreError('store_failed', 'The key store is closed.');
  }
}

/** Whether a path looks like a URL or a connection string, given by mistake. */
export function mayHoldPassword(path: string): boolean {
  return /:\/\/|^\w{2,}:.*@|\b(?:password|host)\s*=/i.test(path);
}

function checkPath(path: string, mayCreate: boolean): void {
  const needed = mayCreate ? dirname(path) : path;
  if (existsSync(needed)) return;
  const shown = mayHoldPassword(path) ? 'that place' : quote(needed, 300);
  throw new StoreError('store_not_found', `There is no ${mayCreate ? 'folder' : 'database'} at ${shown}.`);
}

function valuesOf(record: KeyRecord, columns: readonly Column[]): SqlValue[] {
  const row = toRow(record);
  return columns.map((column) => {
    const value = row[column];
    if (value instanceof Date || typeof value === 'boolean') return Number(value);
    return Array.isArray(value) ? JSON.stringify(value) : (value as SqlValue);
  });
}
