import { BEARER_CHALLENGE } from '../../auth/challenge.js';
import { checkOptions, is, required, rule } from '../../core/options.js';
import { withAbout } from '../about.js';
import type { Binding, Gate } from '../binding.js';
import { ANSWERED } from '../http/refusal.js';
import { pathUnder } from '../http/routing.js';
import { stateOf } from '../state.js';

export interface ProtectedResourceOptions {
  /** The API's own public URL, which is the audience of its tokens. */
  resource: string;
  /** The issuers from which a client can get a token. */
  authorizationServers: readonly string[];
  /** The scopes that a client should ask for. */
  scopes?: readonly string[] | undefined;
}

const WELL_KNOWN = '/.well-known/oauth-protected-resource';
const URL_RULE = rule(
  'an http or https URL with no query or fragment',
  (value) => typeof value === 'string' && /^https?:\/\/[^\s"\\?#@]+$/i.test(value) && URL.canParse(value),
);

/** The metadata is public, and a client in a browser must be able to read it. */
const CORS = { 'Access-Control-Allow-Origin': '*', 'Access-Control-Allow-Headers': '*' };

/** Serves the metadata of RFC 9728, and has the challenges of the auth below point to it. */
export function protectedResourceGate<R>(binding: Binding<R>, options: ProtectedResourceOptions): Gate<R> {
  checkOptions('protectedResource', options, {
    resource: required(URL_RULE),
    authorizationServers: required(
      rule(
        `an array of one or more, each ${URL_RULE.expects}`,
        (list) => Array.isArray(list) && list.length > 0 && list.every(URL_RULE.test),
      ),
    ),
    scopes: is.listOf(is.matching('a scope, with no space, quote or backslash', /^[!#-[\]-~]+$/)),
  });
  const { resource: url, authorizationServers, scopes = [] } = options;
  const { origin, pathname } = new URL(url);
  const path = pathname.replace(/\/$/, '');
  const body = JSON.stringify({
    resource: url,
    authorization_servers: authorizationServers,
    scopes_supported: options.scopes,
    bearer_methods_supported: ['header'],
  });

  // MCP's clients read only the first challenge.
  function challenge(header: string): string {
    const all = header.split(/, (?=(?:Bearer|ApiKey) realm=)/);
    const bearer = all.find((each) => each.startsWith('Bearer ')) ?? BEARER_CHALLENGE;
    const scope = scopes.length === 0 || bearer.includes(' scope="') ? [] : `scope="${scopes.join(' ')}"`;
    return [bearer, `resource_metadata="${origin}${WELL_KNOWN}${path}"`, scope, all.filter((each) => each !== bearer)]
      .flat()
      .join(', ');
  }

  const resource = { url, challenge };
  const gate: Gate<R> = (request) => {
    const req = binding.req(request);
    const rest = pathUnder(binding, request, WELL_KNOWN);
    if ((rest === path || rest === '') && /^(?:GET|HEAD|OPTIONS)$/.test(req.method ?? '')) {
      const json = { status: 200, headers: { ...CORS, 'Content-Type': 'application/json' }, body };
      binding.send(request, req.method === 'OPTIONS' ? { status: 204, headers: CORS, body: '' } : json);
      return ANSWERED;
    }
    // Of several resources in one app, a request belongs to the one whose path it is under.
    const state = stateOf(req);
    if (state.resource === undefined || pathUnder(binding, request, path) !== undefined) state.resource = resource;
    return undefined;
  };
  return withAbout(gate, { name: 'protectedResource' });
}
