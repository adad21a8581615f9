import type { Tenant } from '../core/context.js';

/** An operator's permission. It reaches every tenant. */
export const ADMIN_PERMISSION = 'gatepack:admin';

/**
 * Whether a tenant holds a permission itself, through a grant such as `orders:*`, or through `*`.
 * @example if (hasPermission(getTenant(req), 'prices:read')) order.price = price;
 */
export function hasPermission(tenant: Pick<Tenant, 'permissions'>, permission: string): boolean {
  return tenant.permissions.some(
    (grant) =>
      grant === permission || grant === '*' || (grant.endsWith(':*') && permission.startsWith(grant.slice(0, -1))),
  );
}
