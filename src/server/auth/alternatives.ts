import type { IncomingMessage } from 'node:http';
import type { Claims } from '../../auth/jwt/claims.js';
import type { ApiKey } from '../../auth/keys/record.js';
import { cookieValues } from '../../codec/cookies.js';
import { queryText } from '../../codec/form.js';
import type { Tenant } from '../../core/context.js';
import { AuthError, ForbiddenError, type GatepackError } from '../../core/errors.js';
import { toGatepackError } from '../../core/problem.js';
import type { Requirement } from '../../openapi/paths.js';
import type { Binding, Gate, Verdict } from '../binding.js';
import { ANSWERED } from '../http/refusal.js';
import { stateOf } from '../state.js';
import { permissionRefusal } from './authorize.js';
import { isMissing, preflightWatcher, unauthenticated } from './credentials.js';

/** An auth middleware, in a form whose refusal can be held back while another alternative is tried. */
export interface SchemeCheck<R> {
  readonly gate: Gate<R>;
  /** The app's own middleware may answer by itself, or pass with no tenant. */
  readonly isForeign: boolean;
  /** Whether the app's own middleware fails if it passes with no tenant. */
  readonly mustSetTenant?: boolean;
}

interface Caller {
  readonly tenant?: Tenant | undefined;
  readonly claims?: Claims | undefined;
  readonly apiKey?: ApiKey | undefined;
}

type SchemeDefinition = Partial<Record<'type' | 'name' | 'in' | 'scheme', string>>;

type Outcome = Caller & { readonly refusal?: GatepackError | undefined };

/** Checks a request against several ways to authenticate, of which any one will do. */
export class Alternatives<R> {
  readonly #binding: Binding<R>;
  readonly #schemes: ReadonlyMap<string, SchemeCheck<R>>;
  readonly #definitions: Record<string, SchemeDefinition | undefined>;
  readonly #notePreflight = preflightWatcher('Auth');

  constructor(
    binding: Binding<R>,
    schemes: ReadonlyMap<string, SchemeCheck<R>>,
    definitions: Record<string, SchemeDefinition | undefined> = {},
  ) {
    this.#binding = binding;
    this.#schemes = schemes;
    this.#definitions = definitions;
  }

  async check(request: R, alternatives: readonly Requirement[]): Promise<Verdict> {
    const state = stateOf(this.#binding.req(request));
    const { tenant, claims, apiKey } = state;
    let caller: Caller = { tenant, claims, apiKey };
    const outcomes = new Map<string, Outcome>();
    const refusals: GatepackError[] = [];
    state.tryingAlternatives = alternatives.length > 1;
    try {
      for (const requirement of this.#inOrder(alternatives)) {
        const result = await this.#meet(request, requirement, outcomes, refusals);
        if (result?.refusal === ANSWERED) return ANSWERED;
        if (result === undefined) continue;
        caller = result;
        return undefined;
      }
    } finally {
      state.tryingAlternatives = false;
      become(this.#binding, request, caller);
    }
    const isOptional = alternatives.some((requirement) => requirement.length === 0);
    const telling = refusals.filter(
      (refusal) =>
        !(isOptional && (isMissing(refusal) || (refusal.status === 403 && refusal.code !== 'company_suspended'))),
    );
    const [best] = telling.sort((a, b) => weightOf(b) - weightOf(a));
    if (alternatives.length > 1 && isMissing(best)) this.#notePreflight(this.#binding.req(request));
    if (!(best instanceof AuthError && isMissing(best) && state.challenge)) return best;
    return new AuthError(best.code, best.message, state.challenge);
  }

  /** The app's own middlewares come last, since they may end the request. */
  #inOrder(alternatives: readonly Requirement[]): Requirement[] {
    const hasForeign = (requirement: Requirement) =>
      Number(requirement.some(({ scheme }) => this.#schemes.get(scheme)?.isForeign));
    return alternatives.filter((requirement) => requirement.length > 0).sort((a, b) => hasForeign(a) - hasForeign(b));
  }

  /** Gives the caller if every scheme passes. Otherwise it adds to `refusals`. */
  async #meet(
    request: R,
    requirement: Requirement,
    outcomes: Map<string, Outcome>,
    refusals: GatepackError[],
  ): Promise<Outcome | undefined> {
    const callers: Caller[] = [];
    const failures: GatepackError[] = [];
    for (const { scheme, scopes } of requirement) {
      const outcome = outcomes.get(scheme) ?? (await this.#run(request, scheme));
      outcomes.set(scheme, outcome);
      if (outcome.refusal === ANSWERED) return outcome;
      const failure = outcome.refusal ?? (scopes.length === 0 ? undefined : permissionRefusal(outcome, scopes));
      if (failure === undefined) callers.push(outcome);
      else failures.push(failure);
    }
    // Or a stolen key would pass beside a token that the thief got for a company of their own.
    if (new Set(callers.flatMap(({ tenant }) => tenant?.companyId ?? [])).size > 1)
      failures.push(new ForbiddenError('tenant_mismatch', 'The credentials belong to different companies.'));
    refusals.push(...failures);
    if (failures.length > 0) return undefined;
    const first = <K extends keyof Caller>(field: K) => callers.find((each) => each[field] !== undefined)?.[field];
    return { tenant: first('tenant'), claims: first('claims'), apiKey: first('apiKey') };
  }

  async #run(request: R, scheme: string): Promise<Outcome> {
    const { gate, isForeign, mustSetTenant } = this.#schemes.get(scheme) as SchemeCheck<R>;
    const state = stateOf(this.#binding.req(request));
    const earlierChallenge = state.challenge;
    // The app's own middleware might end the request over a credential that another alternative does without.
    if (isForeign && state.tryingAlternatives && isAbsent(this.#definitions[scheme], this.#binding.req(request)))
      return { refusal: unauthenticated(earlierChallenge ?? challengeOf(this.#definitions[scheme])) };
    // An auth middleware lets a request pass that has a tenant already.
    become(this.#binding, request, {});
    const refusal = await gate(request);
    const { tenant, claims, apiKey, challenge } = state;
    // One that is optional, or that skipped the request, has vouched for nobody.
    const foundNobody = tenant === undefined && (!isForeign || mustSetTenant || challenge !== earlierChallenge);
    return {
      tenant,
      claims,
      apiKey,
      refusal: refusal ?? (foundNobody ? unauthenticated(challenge ?? 'Bearer') : undefined),
    };
  }
}

/** Replaces all that is known of a request's caller. */
export function become<R>(binding: Binding<R>, request: R, { tenant, claims, apiKey }: Caller): void {
  const state = stateOf(binding.req(request));
  if (state.tenant !== undefined && tenant === undefined) state.hasAskedAgain = true;
  Object.assign(state, { tenant, claims, apiKey });
  binding.setCaller(request, tenant, apiKey);
}

/** Whether a request plainly lacks a scheme's credential. */
function isAbsent(
  { type, name = '', in: location }: SchemeDefinition = {},
  { headers, url = '' }: IncomingMessage,
): boolean {
  if (type === 'http') return headers.authorization === undefined;
  if (type !== 'apiKey') return false;
  if (location === 'header') return headers[name.toLowerCase()] === undefined;
  return location === 'cookie'
    ? cookieValues(headers.cookie, name).length === 0
    : !new URLSearchParams(queryText(url)).has(name);
}

function challengeOf({ scheme = '' }: SchemeDefinition = {}): string {
  return /^basic$/i.test(scheme) ? 'Basic realm="api"' : scheme === '' ? 'ApiKey' : 'Bearer';
}

/** A 401 or 403 that the app's own middleware throws fails one alternative. Any other error is passed on. */
export function asRefusal(thrown: unknown): GatepackError {
  const error = toGatepackError(thrown);
  if (error.status === 401 || error.status === 403) return error;
  throw thrown;
}

/** How much a refusal tells the caller. One that may be about a credential of another kind tells little. */
function weightOf(refusal: GatepackError): number {
  if (isMissing(refusal)) return 0;
  if (refusal.code === 'token_malformed') return 1;
  return refusal.code === 'api_key_unknown' || refusal.code === 'api_key_malformed' ? 2 : refusal.status;
}
