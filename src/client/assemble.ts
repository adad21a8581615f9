import { randomUUID } from 'node:crypto';
import { definedOnly, optionError } from '../core/options.js';
import { fallbackReasons } from '../resilience/breaker/fallback.js';
import type { RetryBudget } from '../resilience/retry/budget.js';
import { HttpCache } from './cache/http-cache.js';
import { attemptLayer } from './layers/attempt.js';
import { type AuthLayers, authLayers } from './layers/auth.js';
import { breakerLayers } from './layers/breaker.js';
import { concurrencyLayer, limiterOf } from './layers/concurrency.js';
import { fallbackLayer } from './layers/fallback.js';
import { checkHooks, type Hooks, hooksLayer, listOf } from './layers/hooks.js';
import { identityLayer, splitIdentity } from './layers/identity.js';
import { logLayer } from './layers/log.js';
import { rateLimitLayer } from './layers/rate-limit.js';
import { redirectLayer } from './layers/redirect.js';
import { budgetOf, retryLayer } from './layers/retry.js';
import type { AnyClientOptions } from './options.js';
import { mergeHeaders } from './request/headers.js';
import type { AnyDispatcher } from './request/request.js';
import { chain, type Layer, type Next } from './request/request.js';
import { createAgent, type OwnAgent } from './transport/agents.js';
import { createTransport } from './transport/exchange.js';

/** What holds state. A derived client shares each part with its parent, unless it is given that option anew. */
export interface Parts {
  readonly dispatcher: AnyDispatcher;
  readonly ownAgent: OwnAgent | undefined;
  readonly budget: RetryBudget | false;
  readonly auth: AuthLayers | undefined;
  readonly cache: HttpCache | undefined;
  readonly breaker: { peek: Layer; guard: Layer } | undefined;
  readonly cacheScope: string | undefined;
  readonly rateLimit: Layer | undefined;
  readonly concurrency: Layer | undefined;
}

export function createParts(given: AnyClientOptions, name: string, parent: Parts | undefined): Parts {
  const part = <Option, Part>(
    option: Option | false | undefined,
    inherited: Part | undefined,
    make: (option: Option) => Part,
  ) => (option === undefined ? inherited : option === false ? undefined : make(option));
  if (given.proxy && given.dispatcher) throw optionError('The client', 'give proxy or dispatcher, not both.');
  const needsAgent = given.dispatcher === undefined && (parent === undefined || given.proxy !== undefined);
  const ownAgent = needsAgent ? createAgent(given.proxy) : undefined;
  const budget = given.retry ? given.retry.budget : undefined;
  return {
    dispatcher: (given.dispatcher ?? ownAgent ?? parent?.dispatcher) as AnyDispatcher,
    ownAgent,
    budget: budget === undefined && parent !== undefined ? parent.budget : budgetOf(budget),
    cacheScope:
      parent && (given.dispatcher || ownAgent || given.hooks?.beforeRequest) ? randomUUID() : parent?.cacheScope,
    auth: part(given.auth, parent?.auth, authLayers),
    cache: part(given.cache, parent?.cache, (options) => new HttpCache(options === true ? {} : options)),
    breaker: part(given.breaker ?? (parent ? undefined : {}), parent?.breaker, breakerLayers),
    rateLimit: part(given.rateLimit, parent?.rateLimit, rateLimitLayer),
    concurrency: part(given.maxConcurrent, parent?.concurrency, (limit) =>
      concurrencyLayer(limiterOf(limit, `client:${name}`)),
    ),
  };
}

/** Headers, identity and retry options are merged, hooks and layers added, and the rest replaced. */
export function mergeOptions(parent: AnyClientOptions, given: AnyClientOptions): AnyClientOptions {
  checkHooks(given.hooks ?? {});
  const hooks = <Name extends keyof Hooks>(name: Name) =>
    [parent.hooks?.[name] ?? [], given.hooks?.[name] ?? []].flat() as Hooks[Name];
  const { statuses, exceptStatuses, ...inherited } = parent.retry || {};
  const ownList = given.retry && (given.retry.statuses ?? given.retry.exceptStatuses);
  return {
    ...parent,
    ...definedOnly(given),
    ...(given.retry && {
      retry: { ...inherited, ...(!ownList && { statuses, exceptStatuses }), ...definedOnly(given.retry) },
    }),
    headers: mergeHeaders(mergeHeaders({}, parent.headers), given.headers),
    credentialHeaders: [...(parent.credentialHeaders ?? []), ...(given.credentialHeaders ?? [])],
    identity: { ...parent.identity, ...definedOnly(given.identity ?? {}) },
    hooks: {
      beforeRequest: hooks('beforeRequest'),
      afterResponse: hooks('afterResponse'),
      beforeRetry: hooks('beforeRetry'),
    },
    use: [...(parent.use ?? []), ...(given.use ?? [])],
  };
}

/** Puts the layers in order, outermost first. The manual gives the reason for each place. */
export function assemble(options: AnyClientOptions, parts: Parts): { send: Next; transport: Next } {
  const { log, fallback, maxRedirects, retry = {}, hooks = {}, use = [], attemptTimeoutMs } = options;
  const { identity, deadline, deadlineHeader, requiredHeaders } = splitIdentity(options.identity);
  const hasHooks = listOf(hooks.beforeRequest).length + listOf(hooks.afterResponse).length > 0;
  const layers = [
    log && logLayer(log === true ? {} : log),
    identityLayer(identity),
    ...use.map(normalizeLayer),
    fallback && fallbackReasons('The client', options).includes('open') && fallbackLayer(fallback),
    maxRedirects !== 0 && redirectLayer({ maxRedirects }),
    parts.auth?.aboveCache,
    parts.cache?.layer,
    parts.auth?.belowCache,
    retry && retryLayer({ ...retry, budget: parts.budget }, listOf(hooks.beforeRetry)),
    (parts.concurrency || parts.rateLimit) && parts.breaker?.peek,
    parts.concurrency,
    parts.rateLimit,
    parts.breaker?.guard,
    hasHooks && hooksLayer(hooks),
    attemptLayer({
      attemptTimeoutMs,
      requiredHeaders,
      deadlineHeader: deadline && (() => deadline() && deadlineHeader),
    }),
  ];
  // Without a proxy or a dispatcher, fetch keeps its global one, which a test may have replaced.
  const throughFetch = options.transport === 'fetch';
  const transport = createTransport(
    throughFetch && !options.proxy && !options.dispatcher ? undefined : parts.dispatcher,
    throughFetch,
  );
  return {
    send: chain(
      layers.filter((layer) => typeof layer === 'function'),
      transport,
    ),
    transport,
  };
}

/** The layers around a user's own count on a promise, and on header names in lower case. */
function normalizeLayer(layer: Layer): Layer {
  const isLowerCase = (name: string) => name === name.toLowerCase();
  return async (request, next) =>
    layer(request, async (changed) =>
      next(
        Object.keys(changed.headers).every(isLowerCase)
          ? changed
          : { ...changed, headers: mergeHeaders({}, changed.headers) },
      ),
    );
}
