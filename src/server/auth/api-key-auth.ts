import type { IncomingMessage } from 'node:http';
import { BEARER_CHALLENGE, keyChallenge } from '../../auth/challenge.js';
import { suspended } from '../../auth/keys/company.js';
import { DEFAULT_PREFIX, PREFIX_RULE, withSeparator } from '../../auth/keys/format.js';
import { KEY_LOOKUP_RULE, type KeyLookup } from '../../auth/keys/store.js';
import { type KeyVerdict, verifyKey } from '../../auth/keys/verify.js';
import { isThenable } from '../../core/async.js';
import { type Clock, wallClock } from '../../core/clock.js';
import { AuthError, AuthUnavailableError, CallbackError } from '../../core/errors.js';
import { checkOptions, checkValue, is } from '../../core/options.js';
import { report } from '../../core/report.js';
import type { Binding, Gate, Verdict } from '../binding.js';
import { compileSkip } from '../skip.js';
import { type RequestState, stateOf } from '../state.js';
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

export interface ApiKeyOptions<R, Handler> extends AuthOptions<R, Handler> {
  /** @default 'X-API-Key' */
  header?: string | undefined;
  /**
   * Also takes the key from `Authorization: Bearer`.
   * @default false
   */
  bearer?: boolean | undefined;
  /**
   * Keys with this prefix have their checksum tested before any look-up.
   * @default 'gp_'
   */
  prefix?: string | undefined;
  /**
   * How long the store may take before the request gets a 503.
   * @default 3000
   */
  timeoutMs?: number | undefined;
  /** @default the system's clock */
  clock?: Clock | undefined;
}

const RULES = {
  header: is.headerName,
  bearer: is.boolean,
  prefix: PREFIX_RULE,
  timeoutMs: is.timeout,
  clock: is.clock,
};

const MESSAGES = {
  api_key_empty: 'The API key is empty.',
  api_key_multiple: 'More than one API key was sent. Send one.',
  api_key_malformed: 'The API key fails its checksum. Check that it was copied whole.',
  api_key_unknown: 'The API key is not known.',
  api_key_revoked: 'The API key has been revoked.',
  api_key_inactive: 'The API key is disabled.',
  api_key_expired: 'The API key has expired.',
};

export function apiKeyGate<R>(binding: Binding<R>, store: KeyLookup, options: ApiKeyOptions<R, unknown>): Gate<R> {
  checkValue('apiKeyAuth', 'store', store, { ...KEY_LOOKUP_RULE, secret: typeof store === 'string' });
  checkOptions('apiKeyAuth', options, { ...RULES, ...AUTH_RULES });
  const {
    header = 'X-API-Key',
    bearer = false,
    optional = false,
    timeoutMs = 3000,
    clock = wallClock,
    onError,
  } = options;
  const settings = { prefix: withSeparator(options.prefix ?? DEFAULT_PREFIX), timeoutMs, clock };
  const skips = compileSkip('apiKeyAuth', binding, options.skip);
  const readKey = keyReader(header.toLowerCase(), bearer, optional);
  const challenge = bearer ? `${keyChallenge(header)}, ${BEARER_CHALLENGE}` : keyChallenge(header);
  const missing = `No API key was sent. Put it in the ${header} header${bearer ? ', or send it as a bearer token' : ''}.`;

  function conclude(request: R, state: RequestState, verdict: KeyVerdict | keyof typeof MESSAGES): Verdict {
    if (verdict === 'company_suspended') return publishAuthResult('api_key', state, suspended());
    if (typeof verdict === 'string')
      return publishAuthResult('api_key', state, new AuthError(verdict, MESSAGES[verdict], challenge));
    if (verdict instanceof AuthUnavailableError) {
      report(verdict, onError ?? binding.errorListener(request));
      return publishAuthResult('api_key', state, verdict);
    }
    state.tenant = verdict.tenant;
    state.apiKey = verdict.apiKey;
    binding.setCaller(request, verdict.tenant, verdict.apiKey);
    markUsed(store, verdict.apiKey.id);
    return publishAuthResult('api_key', state);
  }

  const notePreflight = preflightWatcher('apiKeyAuth');
  const contract = () => ({
    schemes: {
      ...(!(bearer && /^authorization$/i.test(header)) && { apiKey: { type: 'apiKey', in: 'header', name: header } }),
      ...(bearer && { bearerKey: { type: 'http', scheme: 'bearer', description: 'An API key.' } }),
    },
    refusals: {
      401: ['api_key_missing', ...Object.keys(MESSAGES)],
      403: ['company_suspended'],
      503: ['key_store_unavailable'],
    },
  });
  return asAuthGate('apiKeyAuth', options, contract, (request) => {
    const req = binding.req(request);
    const state = stateOf(req);
    if (state.tenant !== undefined || skips?.(request)) return undefined;
    const key = readKey(req);
    if (key === undefined) {
      state.challenge = allChallenges(state, challenge);
      if (!optional) notePreflight(req);
      return optional
        ? undefined
        : publishAuthResult('api_key', state, new AuthError('api_key_missing', missing, state.challenge));
    }
    const verdict =
      key === REPEATED ? 'api_key_multiple' : key === '' ? 'api_key_empty' : verifyKey(store, key, settings);
    if (verdict instanceof Promise) return verdict.then((found) => conclude(request, state, found));
    return conclude(request, state, verdict);
  });
}

function keyReader(name: string, bearer: boolean, optional: boolean): (req: IncomingMessage) => Credential {
  if (name === 'authorization') return (req) => keyInAuthorization(singleHeader(req, name), bearer, optional);
  if (!bearer) return (req) => singleHeader(req, name);
  return (req) => {
    const token = bearerToken(req);
    const key = singleHeader(req, name);
    // A JWT beside a key, or ahead of `jwtAuth`, is not meant for us.
    if (token === undefined || (isJwt(token) && (optional || key !== undefined))) return key;
    return key === undefined || key === token ? token : REPEATED;
  };
}

/** The key follows the scheme that our challenge names. Without `bearer`, it may also stand alone. */
function keyInAuthorization(value: Credential, bearer: boolean, optional: boolean): Credential {
  const token = afterScheme(value, 'bearer');
  if (optional && isJwt(token)) return undefined;
  return afterScheme(value, 'apikey') ?? (bearer ? token : value);
}

function isJwt(token: Credential): boolean {
  return typeof token === 'string' && /^eyJ[\w-]*\.[\w-]+\.[\w-]*$/.test(token);
}

function markUsed(store: KeyLookup, id: string): void {
  try {
    const result = store.markUsed?.(id);
    if (isThenable(result)) result.then(undefined, markFailed);
  } catch (cause) {
    markFailed(cause);
  }
}

function markFailed(cause: unknown): void {
  report(new CallbackError("The key store's markUsed", cause));
}
