import type { IncomingMessage } from 'node:http';
import { BEARER_CHALLENGE } from '../../auth/challenge.js';
import { type Claims, type MappedTenant, type ToTenant, tenantFromClaims } from '../../auth/jwt/claims.js';
import { JWT_RULES, type JwtOptions, resolveJwtOptions } from '../../auth/jwt/options.js';
import { TokenVerifier, tokenError } from '../../auth/jwt/verifier.js';
import { type CompanyLookup, suspended } from '../../auth/keys/company.js';
import { createTenant } from '../../auth/tenant.js';
import { cookieValues } from '../../codec/cookies.js';
import { andThen, isThenable, type MaybePromise, withTimeout } from '../../core/async.js';
import type { Tenant } from '../../core/context.js';
import { AuthError, AuthUnavailableError, GatepackError, SetupError } from '../../core/errors.js';
import { checkOptions, is } from '../../core/options.js';
import { type ErrorListener, report } from '../../core/report.js';
import type { Binding, Gate } from '../binding.js';
import { compileSkip } from '../skip.js';
import { stateOf } from '../state.js';
import {
  AUTH_RULES,
  type AuthOptions,
  afterScheme,
  allChallenges,
  asAuthGate,
  bearerToken,
  type Credential,
  preflightWatcher,
  publishAuthResult,
  REPEATED,
  singleHeader,
} from './credentials.js';

export interface JwtAuthOptions<R, Handler> extends JwtOptions, AuthOptions<R, Handler> {
  /**
   * The header that brings the token. In any other than Authorization, "Bearer " may be left out.
   * @default 'Authorization'
   */
  header?: string | undefined;
  /**
   * A cookie that brings the token when the header does not. Browsers send cookies by themselves, so your app must
   * then guard against cross-site request forgery.
   */
  cookie?: string | undefined;
  /** A key store whose company records apply to tokens too: the plan, the billing anchor, and a suspension. */
  companies?: CompanyLookup | undefined;
}

const RULES = {
  ...JWT_RULES,
  ...AUTH_RULES,
  header: is.headerName,
  companies: is.withMethods('a key store', 'getCompany'),
  cookie: { ...is.headerName, expects: 'a cookie name' },
};

export function jwtGate<R>(binding: Binding<R>, options: JwtAuthOptions<R, unknown>): Gate<R> {
  checkOptions('jwtAuth', options, RULES);
  const { optional = false, header = 'Authorization', cookie, companies, onError } = options;
  const settings = resolveJwtOptions(options);
  const verifier = new TokenVerifier(settings);
  const skips = compileSkip('jwtAuth', binding, options.skip);
  const readToken = tokenReader(header.toLowerCase(), cookie);
  const missing = `No token was sent. Put it in the ${header} header, after "Bearer "${cookie ? `, or in the cookie ${cookie}` : ''}.`;

  const notePreflight = preflightWatcher('jwtAuth');
  const anyIssuer = (name: 'jwksUri' | 'toTenant') => [options, ...(options.issuers ?? [])].find((each) => each[name]);
  const sources = {
    jwks_unavailable: anyIssuer('jwksUri'),
    tenant_lookup_failed: anyIssuer('toTenant'),
    key_store_unavailable: companies,
  };
  const outages = Object.entries(sources).flatMap(([code, source]) => (source === undefined ? [] : code));
  const contract = () => ({
    schemes: {
      jwt: /^authorization$/i.test(header)
        ? { type: 'http', scheme: 'bearer', bearerFormat: 'JWT' }
        : { type: 'apiKey', in: 'header', name: header },
      ...(cookie !== undefined && { jwtCookie: { type: 'apiKey', in: 'cookie', name: cookie } }),
    },
    refusals: {
      401: ['missing', 'multiple', 'malformed', 'expired', 'invalid', 'claim_invalid', 'tenant_missing'].map(
        (fault) => `token_${fault}`,
      ),
      ...(companies && { 403: ['company_suspended'] }),
      ...(outages.length > 0 && { 503: outages }),
    },
  });
  return asAuthGate('jwtAuth', options, contract, (request) => {
    const req = binding.req(request);
    const state = stateOf(req);
    if (state.tenant !== undefined || skips?.(request)) return undefined;
    const conclude = (error?: GatepackError) => publishAuthResult('jwt', state, error);
    const token = readToken(req);
    if (token === undefined) {
      state.challenge = allChallenges(state, BEARER_CHALLENGE);
      if (!optional) notePreflight(req);
      return optional ? undefined : conclude(new AuthError('token_missing', missing, state.challenge));
    }
    if (token === REPEATED) return conclude(tokenError('token_multiple', 'More than one token was sent. Send one.'));

    const reportFault: ErrorListener = (error) => report(error, onError ?? binding.errorListener(request));
    return andThen(verifier.verify(token, reportFault), (verdict) => {
      if (verdict instanceof GatepackError) return conclude(verdict);
      const { claims, issuer } = verdict;
      const mapped = tenantOf(claims, issuer.toTenant, settings.timeoutMs, reportFault);
      const whole =
        companies === undefined
          ? mapped
          : andThen(mapped, (tenant) =>
              tenant instanceof GatepackError ? tenant : withRecord(tenant, companies, settings.timeoutMs, reportFault),
            );
      return andThen(whole, (tenant) => {
        if (tenant instanceof GatepackError) return conclude(tenant);
        state.tenant = tenant;
        state.claims = claims;
        binding.setCaller(request, tenant, undefined);
        return conclude();
      });
    });
  });
}

function tokenReader(header: string, cookie: string | undefined): (req: IncomingMessage) => Credential {
  const fromOtherHeader = (req: IncomingMessage) => {
    const value = singleHeader(req, header);
    return afterScheme(value, 'bearer') ?? value;
  };
  const fromHeader = header === 'authorization' ? bearerToken : fromOtherHeader;
  if (cookie === undefined) return fromHeader;
  return (req) => {
    const token = fromHeader(req);
    if (token !== undefined) return token;
    // Logging out often leaves the cookie there, empty. Of two that differ, a sibling domain may have planted one.
    const [first, second] = new Set(cookieValues(req.headers.cookie, cookie).filter(Boolean));
    return second === undefined ? first : REPEATED;
  };
}

/** What the company's record sets takes the place of what `toTenant` gave. */
async function withRecord(
  tenant: Tenant,
  companies: CompanyLookup,
  timeoutMs: number,
  reportFault: ErrorListener,
): Promise<Tenant | GatepackError> {
  try {
    const company = await withTimeout(
      Promise.resolve(companies.getCompany(tenant.companyId)),
      timeoutMs,
      'The look-up',
    );
    if (company == null) return tenant;
    const { active, plan = tenant.plan, billingAnchor = tenant.billingAnchor } = company;
    return active ? createTenant({ ...tenant, plan, billingAnchor }) : suspended();
  } catch (cause) {
    const error = new AuthUnavailableError('key_store_unavailable', "The company's record could not be read.", cause);
    reportFault(error);
    return error;
  }
}

function tenantOf(
  claims: Claims,
  toTenant: ToTenant,
  timeoutMs: number,
  reportFault: ErrorListener,
): MaybePromise<Tenant | GatepackError> {
  const failed = (cause: unknown) => {
    const error = new AuthUnavailableError('tenant_lookup_failed', 'The jwtAuth option toTenant failed.', cause);
    reportFault(error);
    return error;
  };
  const check = (mapped: MappedTenant | null | undefined) => {
    if (mapped == null) return tokenError('token_tenant_missing', 'The token names no known company.');
    try {
      const { companyId, orgId, projectId, permissions: granted, plan, billingAnchor, subject = claims.sub } = mapped;
      const permissions = typeof granted === 'string' ? granted.split(' ').filter(Boolean) : granted;
      return createTenant({ companyId, orgId, projectId, permissions, subject, plan, billingAnchor });
    } catch (error) {
      const { message } = error as Error;
      // Under the default mapping the token is at fault. Under the app's own, the app may well be.
      if (toTenant !== tenantFromClaims)
        reportFault(
          new SetupError('invalid_setup', `jwtAuth: toTenant returned a tenant that is not valid: ${message}`),
        );
      return tokenError('token_tenant_missing', `The token names no usable tenant: ${message}`);
    }
  };
  try {
    const mapped = toTenant(claims);
    return isThenable(mapped) ? withTimeout(mapped, timeoutMs, 'toTenant').then(check, failed) : check(mapped);
  } catch (cause) {
    return failed(cause);
  }
}
