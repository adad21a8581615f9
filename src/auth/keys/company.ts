import type { Awaitable } from '../../core/async.js';
import type { Tenant } from '../../core/context.js';
import { ForbiddenError } from '../../core/errors.js';
import { events } from '../../core/events.js';
import { deepFreeze, defineDate } from '../../core/freeze.js';
import { definedOnly, is, isObject, type Rule, type Rules, rule, secret } from '../../core/options.js';
import { EXPIRY_RULE, type KeyRecord, LABEL_RULE } from './record.js';

/** What is known of a customer as a whole. It is frozen. */
export interface Company {
  readonly companyId: string;
  readonly plan?: string | undefined;
  /** False while the company is suspended. Its keys and tokens are then refused. */
  readonly active: boolean;
  /** A moment at which a billing period starts, for `quota({ anchor: 'company' })`. */
  readonly billingAnchor?: Date | undefined;
  /** Your own data. It is never put on a tenant. */
  readonly metadata?: Readonly<Record<string, unknown>> | undefined;
}

/** A field that is left out stays as it is, and `null` clears one. */
export interface CompanyChanges {
  plan?: string | null | undefined;
  active?: boolean | null | undefined;
  billingAnchor?: Date | null | undefined;
  /** A JSON object of up to 4096 bytes. It replaces the earlier one whole. */
  metadata?: Readonly<Record<string, unknown>> | null | undefined;
}

export interface CompanyQuery {
  /** @default 100 */
  limit?: number | undefined;
  /** The `nextCursor` of the page before. */
  cursor?: string | undefined;
}

export interface CompanyPage {
  /** In the order of their ids. */
  companies: Company[];
  /** Absent on the last page. */
  nextCursor?: string | undefined;
}

/** All that `jwtAuth` needs in order to follow the records. */
export interface CompanyLookup {
  getCompany(companyId: string): Awaitable<Company | null | undefined>;
}

/** What each of the pack's key stores can do besides keeping keys. */
export interface CompanyStore extends CompanyLookup {
  getCompany(companyId: string): Promise<Company | undefined>;
  /** `by` is the member of staff that the `company_change` event names. */
  setCompany(companyId: string, changes: CompanyChanges, by?: Tenant): Promise<Company>;
  listCompanies(query?: CompanyQuery): Promise<CompanyPage>;
}

const MAX_METADATA_BYTES = 4096;

const METADATA_RULE = secret(
  rule(`a JSON object of up to ${MAX_METADATA_BYTES} bytes`, (value) => {
    try {
      return isObject(value) && Buffer.byteLength(JSON.stringify(value)) <= MAX_METADATA_BYTES && isJson(value);
    } catch {
      return false;
    }
  }),
);

/** Whether every store gives a value back as it was. PostgreSQL refuses NUL and half a surrogate pair. */
function isJson(value: unknown): boolean {
  if (typeof value === 'string') return !/[\0\p{Cs}]/u.test(value);
  if (typeof value !== 'object' || value === null)
    return value == null || typeof value === 'boolean' || Number.isFinite(value);
  const isPlain =
    Array.isArray(value) || (Object.prototype.toString.call(value) === '[object Object]' && !('toJSON' in value));
  return isPlain && Object.entries(value).every(([key, each]) => isJson(key) && isJson(each));
}

const orNull = (given: Rule): Rule => ({ ...is.either(given, is.oneOf(null)), secret: given.secret });

export const COMPANY_RULES: Rules<CompanyChanges> = {
  plan: orNull(LABEL_RULE),
  active: orNull(is.boolean),
  billingAnchor: orNull(EXPIRY_RULE),
  metadata: orNull(METADATA_RULE),
};

export function freezeCompany(given: { companyId: string } & CompanyChanges): Company {
  const { companyId, plan, active, billingAnchor, metadata } = given;
  const company = { companyId, ...(plan != null && { plan }), active: active ?? true };
  if (billingAnchor != null) defineDate(company, 'billingAnchor', billingAnchor);
  if (metadata != null) Object.assign(company, { metadata: deepFreeze(JSON.parse(JSON.stringify(metadata))) });
  return Object.freeze(company);
}

/** A key as a look-up gives it, with what its company's record says. The metadata stays behind. */
export function withCompany(key: KeyRecord, company: Company | undefined): KeyRecord {
  if (company === undefined) return key;
  const { plan, billingAnchor, active } = company;
  return Object.freeze({ ...key, ...definedOnly({ plan, billingAnchor, companySuspended: !active || undefined }) });
}

/** A key that came from a look-up must not keep its company's fields when it is stored. */
export function withoutCompany(key: KeyRecord): KeyRecord {
  const { plan: _, billingAnchor: __, companySuspended: ___, ...own } = key as KeyRecord & Record<string, unknown>;
  return own;
}

export function suspended(): ForbiddenError {
  return new ForbiddenError('company_suspended', "The caller's company is suspended.");
}

/** An event may reach a log, so it says only whether the metadata has changed. */
export function publishChange(
  companyId: string,
  { metadata, ...changes }: CompanyChanges,
  by: Tenant | undefined,
): void {
  if (!events.hasSubscribers) return;
  const details = definedOnly({ ...changes, metadata: metadata && true });
  events.publish({ type: 'company_change', companyId, by, details });
}
