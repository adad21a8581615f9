import { AsyncLocalStorage } from 'node:async_hooks';

/** Who is calling. It is frozen, permissions included. */
export interface Tenant {
  readonly companyId: string;
  readonly orgId?: string;
  readonly projectId?: string;
  readonly permissions: readonly string[];
  /** Set when the caller used an API key. */
  readonly apiKeyId?: string;
  /** A token's `sub` claim. */
  readonly subject?: string;
  /** From the company's record, or from your own table or `toTenant`. */
  readonly plan?: string;
  /** A moment at which one of the company's billing periods starts. */
  readonly billingAnchor?: Date;
}

export interface RequestContext {
  readonly requestId: string | undefined;
  readonly tenant: Tenant | undefined;
  /** Milliseconds since 1970. */
  readonly deadline: number | undefined;
  /** Where pino-http and the like leave the request's logger. */
  readonly logHolder: { log?: unknown } | undefined;
}

// It costs nothing until `requestContext()` first runs it.
export const contextStorage = new AsyncLocalStorage<RequestContext>();

/**
 * The caller of the request being served, behind `requestContext()` and an auth middleware.
 * @example const companyId = currentTenant()?.companyId;
 */
export function currentTenant(): Tenant | undefined {
  return contextStorage.getStore()?.tenant;
}

/**
 * The id of the request being served, behind `requestContext()`.
 * @example log.info({ requestId: currentRequestId() }, 'Order placed.');
 */
export function currentRequestId(): string | undefined {
  return contextStorage.getStore()?.requestId;
}

/**
 * When `circuitBreaker()` will give up on the request being served, behind `requestContext()`.
 * @example const leftMs = (currentDeadline()?.getTime() ?? Infinity) - Date.now();
 */
export function currentDeadline(): Date | undefined {
  const deadline = contextStorage.getStore()?.deadline;
  return deadline === undefined ? undefined : new Date(deadline);
}
