import type { Tenant } from '../core/context.js';
import { defineDate } from '../core/freeze.js';

/** What a tenant is made from. Numeric ids become strings. */
export interface TenantInit {
  readonly companyId: string | number;
  readonly orgId?: string | number | null | undefined;
  readonly projectId?: string | number | null | undefined;
  readonly permissions?: readonly string[] | null | undefined;
  readonly subject?: string | null | undefined;
  /** A text is read, and anything else is ignored. */
  readonly plan?: unknown;
  /** A Date is read, and anything else is ignored. */
  readonly billingAnchor?: unknown;
}

type Draft = { -readonly [Field in keyof Tenant]: Tenant[Field] };

/** Checks what a store, a token or the app supplied, and freezes a copy. Throws a TypeError that names the field. */
export function createTenant(init: TenantInit, apiKeyId?: string): Tenant {
  const companyId = readId(init.companyId, 'companyId');
  if (companyId === undefined) throw new TypeError('companyId is missing.');
  const tenant: Draft = { companyId, permissions: readPermissions(init.permissions) };
  if (init.orgId != null) tenant.orgId = readId(init.orgId, 'orgId');
  if (init.projectId != null) tenant.projectId = readId(init.projectId, 'projectId');
  if (apiKeyId !== undefined) tenant.apiKeyId = apiKeyId;
  if (init.subject != null) tenant.subject = readId(init.subject, 'subject');
  const { plan, billingAnchor } = init;
  if (typeof plan === 'string' && plan !== '') tenant.plan = plan;
  if (billingAnchor instanceof Date && !Number.isNaN(billingAnchor.getTime()))
    defineDate(tenant, 'billingAnchor', billingAnchor);
  return Object.freeze(tenant);
}

export function readId(value: unknown, field: string): string | undefined {
  if (typeof value === 'string') return value === '' ? undefined : value;
  if (value == null) return undefined;
  // A larger number may have been rounded to somebody else's id.
  if (Number.isSafeInteger(value) || typeof value === 'bigint') return String(value);
  throw new TypeError(`${field} must be a string or a safe integer.`);
}

function readPermissions(value: unknown): readonly string[] {
  const list = value ?? [];
  if (!Array.isArray(list) || !list.every((item) => typeof item === 'string')) {
    throw new TypeError('permissions must be an array of strings.');
  }
  return Object.isFrozen(list) ? list : Object.freeze([...list]);
}
