import { type Company, type CompanyChanges, freezeCompany } from '../auth/keys/company.js';
import { StoreError } from '../core/errors.js';
import { definedOnly, isObject } from '../core/options.js';
import { type ErrorListener, report } from '../core/report.js';
import { notMigrated, toDate } from './sql.js';

export type CompanyRow = Record<
  'company_id' | 'plan' | 'active' | 'billing_anchor' | 'metadata' | 'updated_at',
  unknown
>;

/** Reads either database's forms. A value that was set by hand and cannot be read throws, so that the caller gets 503. */
export function toCompany(row: CompanyRow): Company {
  const plain = (value: unknown) => (typeof value === 'bigint' ? Number(value) : value);
  const [active, anchor] = [plain(row.active), plain(row.billing_anchor)];
  const billingAnchor = anchor == null ? undefined : toDate(anchor as string | number);
  const metadata = typeof row.metadata === 'string' ? JSON.parse(row.metadata) : row.metadata;
  if (Number.isNaN(billingAnchor?.getTime()) || !(metadata == null || isObject(metadata)))
    throw new TypeError("A company's billing_anchor must be a time, and its metadata a JSON object.");
  const plan = row.plan as string | null;
  return freezeCompany({
    companyId: row.company_id as string,
    plan,
    active: active === true || active === 1,
    billingAnchor,
    metadata,
  });
}

/** The row for a company that is new, and the SQL that changes only the given columns of one that is not. */
export function upsertOf(companyId: string, changes: CompanyChanges): { row: CompanyRow; onConflict: string } {
  const { plan, active, billingAnchor, metadata } = changes;
  const given: Partial<CompanyRow> = definedOnly({
    plan,
    active,
    billing_anchor: billingAnchor,
    metadata,
    updated_at: new Date(),
  });
  const assignments = Object.keys(given).map((column) => `${column} = excluded.${column}`);
  return {
    row: {
      company_id: companyId,
      plan: null,
      active: true,
      billing_anchor: null,
      metadata: null,
      updated_at: null,
      ...given,
    },
    onConflict: `ON CONFLICT (company_id) DO UPDATE SET ${assignments.join(', ')}`,
  };
}

export const noCompanyTable = () =>
  notMigrated('company', 'This database has no company tables that the store may use');

/** An app that may not create the company tables works without them. `isRefusal` knows the database's words for that. */
export async function migrateIfPossible(
  migrate: () => Promise<void>,
  isRefusal: (error: unknown) => boolean,
  onError: ErrorListener | undefined,
): Promise<void> {
  try {
    await migrate();
  } catch (cause) {
    if (isRefusal(cause) || (cause instanceof StoreError && cause.code === 'store_not_migrated')) return;
    if (!/already exists/.test(`${cause}`) && Object(cause).code !== '42P07') throw cause;
    const message =
      'A table of yours has the name of the company table, so there are no plans or suspensions. Use another tablePrefix.';
    report(new StoreError('store_failed', message, cause), onError);
  }
}
