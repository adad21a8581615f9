import { withoutBigInt } from '../codec/json.js';
import { type CompanyRow, toCompany } from '../stores/company-rows.js';
import { COLUMNS, type Row as KeyRow, toDate, toRecord, toRow } from '../stores/sql.js';

/** A row in a form that neither database owns: times are Dates, and lists and objects are parsed. */
export type Row = Record<string, unknown>;

export interface CopiedTable {
  readonly kind: 'companies' | 'keys' | 'usage';
  readonly columns: readonly string[];
  /** The columns by which it is read in pages, and those by which a row is known in the other database. */
  readonly order: readonly string[];
  readonly identity: readonly string[];
  read(stored: Row): Row;
  /** What a row that both databases have becomes. */
  merge(target: Row, source: Row): Row;
}

const earlier = (a: unknown, b: unknown) => (a === null || (b !== null && Number(b) < Number(a)) ? b : a);

const companies: CopiedTable = {
  kind: 'companies',
  columns: ['company_id', 'plan', 'active', 'billing_anchor', 'metadata', 'updated_at'],
  order: ['company_id'],
  identity: ['company_id'],
  read(stored) {
    const { companyId, plan = null, active, billingAnchor = null, metadata = null } = toCompany(stored as CompanyRow);
    const updated = stored.updated_at === null ? null : toDate(withoutBigInt(stored.updated_at) as string | number);
    return { company_id: companyId, plan, active, billing_anchor: billingAnchor, metadata, updated_at: updated };
  },
  merge: (target, source) => ({
    ...(Number(source.updated_at) > Number(target.updated_at) ? source : target),
    active: target.active && source.active,
  }),
};

/** Nothing says which side changed a key last, so it gets the stricter of each. */
const keys: CopiedTable = {
  kind: 'keys',
  columns: COLUMNS,
  order: ['id'],
  identity: ['hash'],
  read: (stored) => toRow(toRecord(stored as KeyRow)),
  merge: (target, source) => ({
    ...target,
    permissions: (target.permissions as string[]).filter((each) => (source.permissions as string[]).includes(each)),
    active: target.active && source.active,
    expires_at: earlier(target.expires_at, source.expires_at),
    revoked_at: earlier(target.revoked_at, source.revoked_at),
    last_used_at: Number(source.last_used_at) > Number(target.last_used_at) ? source.last_used_at : target.last_used_at,
    replaced_by: target.replaced_by ?? source.replaced_by,
  }),
};

const COUNTER = ['name', 'caller', 'period_start', 'period_end'];
const USAGE_COLUMNS = [...COUNTER, 'company_id', 'used', 'quota_limit', 'keys'];

const usage: CopiedTable = {
  kind: 'usage',
  columns: USAGE_COLUMNS,
  order: COUNTER,
  identity: COUNTER,
  read: (stored) => ({
    ...Object.fromEntries(USAGE_COLUMNS.map((column) => [column, withoutBigInt(stored[column])])),
    keys: typeof stored.keys === 'string' ? JSON.parse(stored.keys) : stored.keys,
  }),
  merge: (target, source) => (Number(source.used) > Number(target.used) ? source : target),
};

/** Companies come first, so that no key of a suspended one works meanwhile. */
export const COPIED_TABLES = [companies, keys, usage];
