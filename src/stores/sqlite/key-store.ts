import { type Company, type CompanyChanges, withCompany } from '../../auth/keys/company.js';
import type { KeyRecord } from '../../auth/keys/record.js';
import { ACKNOWLEDGING, BaseKeyStore, type KeyQuery, keyExists, type Revision } from '../../auth/keys/store.js';
import { checkOptions } from '../../core/options.js';
import { LastUsed, type UseTimes } from '../last-used.js';
import {
  COLUMNS,
  type Column,
  changedColumns,
  pageClause,
  type Row,
  SQL_RULES,
  type SqlStoreOptions,
  toRecord,
  toRow,
} from '../sql.js';
import { SqliteCompanies } from './companies.js';
import { SqliteConnection } from './connection.js';
import { type SqliteDatabase, type SqlValue, toSqlValue } from './driver.js';
import { COMPANY_TABLES, KEY_TABLES, migrationSql } from './migrations.js';

/**
 * Keys in a SQLite file, which a server and the `gatepack` command can use at the same time.
 * @example app.use(apiKeyAuth(await SqliteKeyStore.open('app.db')));
 */
export class SqliteKeyStore extends BaseKeyStore {
  readonly #database: SqliteConnection;
  readonly #companies: SqliteCompanies;
  readonly #table: string;
  readonly #lastUsed: LastUsed;
  #closing: Promise<void> | undefined;
  #readOnly = false;
  #acknowledging = 0;

  /** Opens a path, or uses your handle from node:sqlite, better-sqlite3 or libsql, which stays yours to close. */
  static async open(source: string | SqliteDatabase, options: SqlStoreOptions = {}): Promise<SqliteKeyStore> {
    checkOptions('SqliteKeyStore.open', options, SQL_RULES);
    const database = await SqliteConnection.open('SqliteKeyStore.open', source, KEY_TABLES, options);
    try {
      return new SqliteKeyStore(database, await SqliteCompanies.open(database, options), options);
    } catch (error) {
      await database.close();
      throw error;
    }
  }

  /** The SQL that brings a database from a version, by default from nothing, to this release's. */
  static migrationSql(options: { tablePrefix?: string | undefined; from?: number | undefined } = {}): string {
    const keys = migrationSql(KEY_TABLES, options);
    return options.from ? keys : `${keys}\n${migrationSql(COMPANY_TABLES, options)}`;
  }

  private constructor(database: SqliteConnection, companies: SqliteCompanies, options: SqlStoreOptions) {
    super();
    this.#database = database;
    this.#companies = companies;
    this.#table = database.nameOf('keys');
    this.#lastUsed = new LastUsed((times) => this.#writeUse(times), options);
  }

  findByHash(hash: string): KeyRecord | undefined {
    const [key] = this.#records('WHERE hash = ?', [hash]);
    return key && withCompany(key, this.#companies.read(key.companyId));
  }

  markUsed(id: string): void {
    if (!this.#readOnly) this.#lastUsed.mark(id);
  }

  /** Writes the last-used times, and closes the file if the store opened it. */
  close(): Promise<void> {
    this.#closing ??= this.#lastUsed.close().then(() => this.#database.close());
    return this.#closing;
  }

  protected read(id: string): KeyRecord | undefined {
    return this.#records('WHERE id = ?', [id])[0];
  }

  protected select(query: KeyQuery & { limit: number }): KeyRecord[] {
    return this.#records(...pageClause(query, () => '?'));
  }

  override async [ACKNOWLEDGING]<T>(work: () => Promise<T>): Promise<T> {
    this.#acknowledging++;
    try {
      return await work();
    } finally {
      this.#acknowledging--;
    }
  }

  protected insert(records: readonly KeyRecord[]): Promise<void> {
    return this.#write(() => ({ apply: () => this.#add(records), result: undefined }));
  }

  protected modify(id: string, revise: (current: KeyRecord) => Revision): Promise<Revision | undefined> {
    return this.#write(() => {
      const current = this.read(id);
      const result = current && revise(current);
      return { apply: () => result && this.#revise(current, result), result };
    });
  }

  protected remove(id: string): Promise<string | undefined> {
    const apply = () => void this.#database.statement(`DELETE FROM ${this.#table} WHERE id = ?`).run(id);
    return this.#write(() => ({ apply, result: this.read(id)?.hash }));
  }

  protected readCompany(companyId: string): Company | undefined {
    return this.#companies.read(companyId);
  }

  protected selectCompanies(cursor: string, limit: number): Company[] {
    return this.#companies.select(cursor, limit);
  }

  protected writeCompany(companyId: string, changes: CompanyChanges): Promise<Company> {
    const write = () => this.#companies.write(companyId, changes);
    return this.#database.transact(write, this.#acknowledging > 0 ? write : undefined);
  }

  /** A change that the app asks for itself is part of its transaction, and one that our routes make must outlast that. */
  async #write<T>(plan: () => { apply(): void; result: T }): Promise<T> {
    const work = () => {
      const change = plan();
      change.apply();
      return change;
    };
    const change = await this.#database.transact(work, this.#acknowledging > 0 ? ({ apply }) => apply() : undefined);
    return change.result;
  }

  #revise(current: KeyRecord, [revised, added]: Revision): void {
    const columns = changedColumns(current, revised);
    const assignments = columns.map((column) => `${column} = ?`).join(', ');
    if (columns.length > 0)
      this.#database
        .statement(`UPDATE ${this.#table} SET ${assignments} WHERE id = ?`)
        .run(...valuesOf(revised, columns), current.id);
    // The key may have looked revoked only within a transaction that has been rolled back since.
    if (revised.revokedAt !== undefined)
      this.#database
        .statement(`UPDATE ${this.#table} SET revoked_at = ? WHERE id = ? AND revoked_at IS NULL`)
        .run(Number(revised.revokedAt), current.id);
    if (added !== undefined) this.#add([added]);
  }

  #add(records: readonly KeyRecord[]): void {
    const marks = COLUMNS.map(() => '?').join(', ');
    const insert = this.#database.statement(`INSERT INTO ${this.#table} (${COLUMNS.join(', ')}) VALUES (${marks})`);
    try {
      for (const record of records) insert.run(...valuesOf(record, COLUMNS));
    } catch (error) {
      throw /UNIQUE constraint/.test(String(error)) ? keyExists() : error;
    }
  }

  async #writeUse(times: UseTimes): Promise<void> {
    if (this.#readOnly) return;
    const sql = `UPDATE ${this.#table} SET last_used_at = max(?, coalesce(last_used_at, 0)) WHERE id = ?`;
    try {
      await this.#database.transact(() => {
        for (const [id, time] of times) this.#database.statement(sql).run(time, id);
      });
    } catch (error) {
      // It is reported once, and not for every batch.
      this.#readOnly = /readonly/i.test(String(error));
      throw error;
    }
  }

  #records(clause: string, values: string[]): KeyRecord[] {
    return this.#database.read<Row>(`SELECT * FROM ${this.#table} ${clause}`, values).map(toRecord);
  }
}

function valuesOf(record: KeyRecord, columns: readonly Column[]): SqlValue[] {
  const row = toRow(record);
  return columns.map((column) => toSqlValue(row[column]));
}
