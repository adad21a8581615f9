import type { Claims } from '../auth/jwt/claims.js';
import { createTenant, type TenantInit } from '../auth/tenant.js';
import type { Tenant } from '../core/context.js';
import { SetupError } from '../core/errors.js';
import type { StandardSchema } from '../validation/schema.js';
import { unauthenticated } from './auth/credentials.js';
import type { Binding } from './binding.js';
import { signalOf } from './http/lifecycle.js';
import { stateOf } from './state.js';

/** What handlers use to read the pack's results. */
export interface Accessors<R> {
  /** The caller. It throws a set-up error if no auth middleware ran, and a 401 if optional ones found nobody. */
  getTenant(request: R): Tenant;
  /** Makes a caller that you authenticated yourself, with a session for instance, known to the rest of the pack. */
  setTenant(request: R, tenant: TenantInit): Tenant;
  /** The claims of the caller's token, if the caller used one. */
  getClaims(request: R): Claims | undefined;
  /** Aborts when `circuitBreaker()` times the request out, or its client leaves. */
  getSignal(request: R): AbortSignal;
  /** The query, as `querySchema` coerced it. Pass a Standard Schema again to have its type inferred. */
  getQuery<T = Record<string, unknown>>(request: R, schema?: StandardSchema<T>): T;
  /** The route parameters, as `paramsSchema` coerced them. Pass a Standard Schema again to have its type inferred. */
  getParams<T = Record<string, unknown>>(request: R, schema?: StandardSchema<T>): T;
  /** The body's bytes, after decompression and before any decoding, behind `validateInput({ keepRawBody: true })`. */
  getRawBody(request: R): Buffer;
}

export function createAccessors<R>(binding: Binding<R>): Accessors<R> {
  const state = (request: R) => stateOf(binding.req(request));
  const missingMiddleware = (name: string, needs: string) =>
    new SetupError('invalid_setup', `${name} needs ${needs} to run before it.`);
  const validated =
    (name: string, part: 'query' | 'params') =>
    <T>(request: R, schema?: StandardSchema<T>): T => {
      const found = state(request)[part];
      if (found !== undefined && (schema === undefined || schema === found.schema)) return found.value as T;
      throw missingMiddleware(
        name,
        `validateInput({ ${part}Schema })${schema === undefined ? '' : ', with the same schema,'}`,
      );
    };

  return {
    getTenant(request) {
      const { tenant, challenge } = state(request);
      if (tenant !== undefined) return tenant;
      throw challenge === undefined
        ? missingMiddleware('getTenant', 'apiKeyAuth or jwtAuth, with no skip for this path,')
        : unauthenticated(challenge);
    },
    setTenant(request, init) {
      const tenant = createTenant(init);
      Object.assign(state(request), { tenant, claims: undefined });
      binding.setCaller(request, tenant, undefined);
      return tenant;
    },
    getClaims: (request) => state(request).claims,
    getSignal: (request) => signalOf(binding.req(request), binding.res(request)),
    getQuery: validated('getQuery', 'query'),
    getParams: validated('getParams', 'params'),
    getRawBody(request) {
      const { bytes } = state(request);
      if (bytes === undefined) throw missingMiddleware('getRawBody', 'validateInput({ keepRawBody: true })');
      return bytes;
    },
  };
}
