import { hash } from 'node:crypto';
import type { Awaitable } from '../../core/async.js';
import { type Clock, wallClock } from '../../core/clock.js';
import { checkOptions, is, optionError, required, secret } from '../../core/options.js';
import { TokenError } from '../errors.js';
import { omitHeaders } from '../request/headers.js';
import { type ClientRequest, isReplayable, type Layer, withHeaders } from '../request/request.js';
import { encodeFields } from '../request/url.js';
import type { ClientResponse } from '../response/response.js';
import { runHook } from '../run-hook.js';
import { basicCredentials, clientCredentials, type OAuth2Options } from './oauth2.js';
import { type FetchToken, TOKEN_RULE, type Token, TokenCache } from './token-cache.js';

/** Its token serves every call of the client, so it must not depend on who is calling. */
export type TokenProvider = (wanted: { scopes: readonly string[]; signal: AbortSignal }) => Awaitable<Token>;

/** Give one of `basic`, `bearer` and `oauth2`. */
export interface ClientAuthOptions {
  basic?: { username: string; password: string } | undefined;
  /** A token, or a provider whose token is kept until it expires or is refused. */
  bearer?: string | TokenProvider | undefined;
  oauth2?: OAuth2Options | undefined;
  /** Passed to the provider. */
  scopes?: readonly string[] | undefined;
  /**
   * The least time between two refreshes that responses cause.
   * @default 10_000
   */
  minRefreshMs?: number | undefined;
  /**
   * Whether a response means that the token must be replaced, and the call sent again.
   * @default (response) => response.status === 401
   */
  shouldRefresh?: ((response: ClientResponse) => Awaitable<boolean>) | undefined;
  /** @default the system's clock */
  clock?: Clock | undefined;
}

/**
 * Adds credentials to requests that have no Authorization header of their own.
 * @example createClient({ use: [authLayer({ bearer: token })] })
 */
export function authLayer(options: ClientAuthOptions): Layer {
  checkOptions('auth', options, {
    basic: secret(is.object),
    bearer: secret(is.either(TOKEN_RULE, is.function)),
    oauth2: secret(is.object),
    scopes: is.listOf(is.text),
    minRefreshMs: is.durationOrZero,
    shouldRefresh: is.function,
    clock: is.clock,
  });
  const { basic, bearer, oauth2, scopes = [], minRefreshMs = 10_000, clock = wallClock } = options;
  if ([basic, bearer, oauth2].filter((each) => each !== undefined).length !== 1) {
    throw optionError('auth', 'give exactly one of basic, bearer and oauth2. Is an environment variable unset?');
  }
  if (options.shouldRefresh && (basic !== undefined || typeof bearer === 'string'))
    throw optionError(
      'auth',
      'shouldRefresh needs a token that can be replaced: give oauth2, or bearer as a function.',
    );
  if (basic !== undefined) {
    const username = secret(required(is.matching('a string with no colon', /^[^:]*$/)));
    checkOptions('auth basic', basic, { username, password: secret(required(is.matching('a string', /^/))) });
    return fixed(basicCredentials(basic.username, basic.password));
  }
  if (typeof bearer === 'string') return fixed(`Bearer ${bearer}`);
  const fetch: FetchToken =
    bearer === undefined
      ? clientCredentials(oauth2 as OAuth2Options)
      : ({ lifetime }) => bearer({ scopes, signal: lifetime.signal });
  return renewing(new TokenCache(fetch, minRefreshMs, clock), options.shouldRefresh);
}

export interface AuthLayers {
  readonly aboveCache: Layer;
  readonly belowCache?: Layer;
}

/**
 * Credentials go on above the cache, so that they are part of its keys. The client's own OAuth token goes on below it,
 * and its identity stands in above: entries then outlive a token, and can be served while no token can be had.
 */
export function authLayers(options: ClientAuthOptions): AuthLayers {
  const layer = authLayer(options);
  if (options.oauth2 === undefined) return { aboveCache: layer };
  const { tokenUrl, clientId, clientSecret, scope, params } = options.oauth2;
  const identity = JSON.stringify([
    String(tokenUrl),
    clientId,
    clientSecret,
    scope,
    encodeFields('params', params ?? {}),
  ]);
  const authorization = `Client ${hash('sha256', identity, 'base64url')}`;
  return {
    aboveCache: (request, next) =>
      next(skipsAuth(request) ? request : { ...withHeaders(request, { authorization }), needsToken: true }),
    belowCache(request, next) {
      if (!request.needsToken) return next(request);
      return layer(
        { ...request, needsToken: false, headers: omitHeaders(request.headers, (name) => name === 'authorization') },
        next,
      );
    },
  };
}

function skipsAuth(request: ClientRequest): boolean {
  return request.foreign || request.headers.authorization !== undefined;
}

function fixed(authorization: string): Layer {
  return (request, next) => next(skipsAuth(request) ? request : withHeaders(request, { authorization }));
}

function renewing(tokens: TokenCache, shouldRefresh: ClientAuthOptions['shouldRefresh']): Layer {
  return async (request, next) => {
    if (skipsAuth(request)) return next(request);
    const send = (token: string) => next(withHeaders(request, { authorization: `Bearer ${token}` }));
    const waitFor = (token: string | Promise<string>) =>
      typeof token === 'string'
        ? token
        : request.lifetime.race(token.catch((cause) => Promise.reject(new TokenError(request, cause))));

    const token = await waitFor(tokens.get(request));
    const response = await send(token);
    try {
      const isRefused = shouldRefresh
        ? await runHook(request, 'shouldRefresh', () => shouldRefresh(response))
        : response.status === 401;
      if (!isRefused) return response;
      const fresh = await waitFor(tokens.replace(token, request));
      if (fresh === token || !isReplayable(request)) return response;
      response.discard();
      return send(fresh);
    } catch (error) {
      response.discard();
      throw error;
    }
  };
}
