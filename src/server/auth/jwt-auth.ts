import { BEARER_CHALLENGE } from '../../auth/challenge.js';
import { JWT_RULES, type JwtOptions, resolveJwtOptions } from '../../auth/jwt/options.js';
import { type Claims, TokenVerifier, tenantFromClaims, tokenError } from '../../auth/jwt/verifier.js';
import { createTenant, type TenantInit } from '../../auth/tenant.js';
import { type Awaitable, andThen, isThenable, type MaybePromise, withTimeout } from '../../core/async.js';
import type { Tenant } from '../../core/context.js';
import { AuthError, AuthUnavailableError, GatepackError } from '../../core/errors.js';
import { checkOptions, is } from '../../core/options.js';
import { type ErrorListener, report } from '../../core/report.js';
import type { Binding, Gate } from '../binding.js';
import { compileSkip } from '../skip.js';
import { stateOf } from '../state.js';
import {
  AUTH_RULES,
  type AuthOptions,
  allChallenges,
  bearerToken,
  publishAuthResult,
  REPEATED,
} from './credentials.js';

type Mapped = TenantInit | null | undefined;

export interface JwtAuthOptions<R, Handler> extends JwtOptions, AuthOptions<R, Handler> {
  /**
   * Maps verified claims to a tenant, on every request. Return nothing to refuse the token.
   * @default `companyId`, `orgId` and `projectId` (or in snake case), with `permissions`, `scope` or `scp`
   */
  toTenant?: (claims: Claims) => Awaitable<Mapped>;
}

const MISSING = 'No token was sent. Put it in the Authorization header, after "Bearer ".';

export function jwtGate<R>(binding: Binding<R>, options: JwtAuthOptions<R, unknown>): Gate<R> {
  checkOptions('jwtAuth', options, { ...JWT_RULES, ...AUTH_RULES, toTenant: is.function });
  const { optional = false, toTenant = tenantFromClaims, onError } = options;
  const settings = resolveJwtOptions(options);
  const verifier = new TokenVerifier(settings);
  const skips = compileSkip('jwtAuth', binding, options.skip);

  function tenantOf(claims: Claims, reportFault: ErrorListener): MaybePromise<Tenant | GatepackError> {
    const failed = (cause: unknown) => {
      const error = new AuthUnavailableError('tenant_lookup_failed', 'The jwtAuth option toTenant failed.', cause);
      reportFault(error);
      return error;
    };
    try {
      const mapped = toTenant(claims);
      if (!isThenable(mapped)) return checked(mapped, claims);
      return withTimeout(mapped, settings.timeoutMs, 'toTenant').then((found) => checked(found, claims), failed);
    } catch (cause) {
      return failed(cause);
    }
  }

  return (request) => {
    const req = binding.req(request);
    const state = stateOf(req);
    if (state.tenant !== undefined || skips?.(request)) return undefined;
    const token = bearerToken(req);
    if (token === undefined) {
      state.challenge = allChallenges(state, BEARER_CHALLENGE);
      return optional
        ? undefined
        : publishAuthResult('jwt', state, new AuthError('token_missing', MISSING, state.challenge));
    }
    if (token === REPEATED)
      return publishAuthResult('jwt', state, tokenError('token_multiple', 'More than one token was sent. Send one.'));

    const reportFault: ErrorListener = (error) => report(error, onError ?? binding.errorListener(request));
    return andThen(verifier.verify(token, reportFault), (verdict) => {
      if (verdict instanceof GatepackError) return publishAuthResult('jwt', state, verdict);
      return andThen(tenantOf(verdict.claims, reportFault), (tenant) => {
        if (tenant instanceof GatepackError) return publishAuthResult('jwt', state, tenant);
        state.tenant = tenant;
        state.claims = verdict.claims;
        binding.setCaller(request, tenant, undefined);
        return publishAuthResult('jwt', state);
      });
    });
  };
}

function checked(mapped: Mapped, claims: Claims): Tenant | AuthError {
  if (mapped == null) return tokenError('token_tenant_missing', 'The token names no known company.');
  try {
    const { companyId, orgId, projectId, permissions, subject = claims.sub } = mapped;
    return createTenant({ companyId, orgId, projectId, permissions, subject });
  } catch (error) {
    return tokenError('token_tenant_missing', `The token names no usable tenant: ${(error as Error).message}`);
  }
}
