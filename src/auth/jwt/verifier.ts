import { hash } from 'node:crypto';
import { decodeProtectedHeader, errors, type JWSHeaderParameters, jwtVerify } from 'jose';
import type { MaybePromise } from '../../core/async.js';
import { AuthError, type AuthErrorCode, AuthUnavailableError } from '../../core/errors.js';
import { Lru } from '../../core/lru.js';
import type { ErrorListener } from '../../core/report.js';
import { BEARER_CHALLENGE } from '../challenge.js';
import type { TenantInit } from '../tenant.js';
import type { VerifyingKey } from './keys.js';
import type { JwtSettings } from './options.js';

/** A verified token's claims, frozen to their depth. */
export interface Claims {
  readonly iss?: string;
  readonly sub?: string;
  readonly aud?: string | readonly string[];
  readonly exp?: number;
  readonly nbf?: number;
  readonly iat?: number;
  readonly [claim: string]: unknown;
}

export type TokenVerdict = { readonly claims: Claims } | AuthError | AuthUnavailableError;

interface Verified {
  readonly claims: Claims;
  readonly version: object;
  readonly from: number;
  readonly until: number;
}

/** A refusal with its RFC 6750 challenge. The description keeps only what a quoted header value may hold. */
export function tokenError(code: AuthErrorCode, message: string): AuthError {
  const error = code === 'token_multiple' ? 'invalid_request' : 'invalid_token';
  const description = message.replace(/[^\w .,]/g, '');
  return new AuthError(code, message, `${BEARER_CHALLENGE}, error="${error}", error_description="${description}"`);
}

/** Checks tokens, and remembers the good ones until they expire or the keys change. */
export class TokenVerifier {
  readonly #settings: JwtSettings;
  readonly #verified: Lru<string, Verified>;

  constructor(settings: JwtSettings) {
    this.#settings = settings;
    this.#verified = new Lru(settings.cacheSize);
  }

  /** Never throws or rejects. */
  verify(token: string, onError: ErrorListener): MaybePromise<TokenVerdict> {
    const { source, clock } = this.#settings;
    const digest = hash('sha256', token, 'base64');
    const known = this.#verified.get(digest);
    if (known !== undefined && known.version === source.version && isCurrent(known, clock.now())) return known;
    return this.#verifyAfresh(token, digest, onError).catch(toRefusal);
  }

  async #verifyAfresh(token: string, digest: string, onError: ErrorListener): Promise<TokenVerdict> {
    const { source, algorithms, clock, clockToleranceMs, cacheSize } = this.#settings;
    const header = readHeader(token);
    if (header === undefined) return tokenError('token_malformed', 'The bearer token is not a signed JWT.');
    if (!algorithms.includes(header.alg as string)) {
      return tokenError('token_invalid', 'The token is signed with an algorithm that is not accepted.');
    }
    const { keys, version } = await source.keysFor(header, onError);
    const known = this.#verified.peek(digest);
    if (known?.version === version && isCurrent(known, clock.now())) return known;
    const claims = await this.#claimsOf(token, keys);
    if (claims === undefined) return tokenError('token_invalid', 'The token is not signed by a known key.');

    const from = (claims.nbf ?? -Infinity) * 1000 - clockToleranceMs;
    const verified = { claims, version, from, until: (claims.exp ?? Infinity) * 1000 + clockToleranceMs };
    if (cacheSize > 0) this.#verified.set(digest, verified);
    return verified;
  }

  async #claimsOf(token: string, keys: readonly VerifyingKey[]): Promise<Claims | undefined> {
    const { algorithms, issuer, audience, requiredClaims, clockToleranceMs, clock } = this.#settings;
    const checks = { algorithms, issuer, audience, requiredClaims, clockTolerance: clockToleranceMs / 1000 };
    for (const key of keys) {
      try {
        return deepFreeze((await jwtVerify(token, key, { ...checks, currentDate: new Date(clock.now()) })).payload);
      } catch (error) {
        if (!(error instanceof errors.JWSSignatureVerificationFailed)) throw error;
      }
    }
    return undefined;
  }
}

/** The default `toTenant`. */
export function tenantFromClaims(claims: Claims): TenantInit | undefined {
  const companyId = claims.companyId ?? claims.company_id;
  if (companyId == null) return undefined;
  const granted = claims.permissions ?? claims.scope ?? claims.scp;
  return {
    companyId,
    orgId: claims.orgId ?? claims.org_id,
    projectId: claims.projectId ?? claims.project_id,
    permissions: typeof granted === 'string' ? granted.split(' ').filter(Boolean) : granted,
  } as TenantInit;
}

function isCurrent({ from, until }: Verified, now: number): boolean {
  return now >= from && now < until;
}

function readHeader(token: string): JWSHeaderParameters | undefined {
  try {
    return /^[\w-]+\.[\w-]+\.[\w-]*$/.test(token) ? decodeProtectedHeader(token) : undefined;
  } catch {
    return undefined;
  }
}

// jose's errors are not kept as causes: they carry the token's claims.
function toRefusal(error: unknown): AuthError | AuthUnavailableError {
  if (error instanceof AuthUnavailableError) return error;
  if (error instanceof errors.JWTExpired) return tokenError('token_expired', 'The token has expired.');
  if (error instanceof errors.JWTClaimValidationFailed) {
    const fault =
      error.reason === 'missing' ? 'is missing' : error.claim === 'nbf' ? 'is in the future' : 'is not accepted';
    return tokenError('token_claim_invalid', `The ${error.claim} claim of the token ${fault}.`);
  }
  return tokenError('token_invalid', 'The token could not be verified.');
}

function deepFreeze<T>(value: T): T {
  if (typeof value === 'object' && value !== null) Object.values(Object.freeze(value)).forEach(deepFreeze);
  return value;
}
