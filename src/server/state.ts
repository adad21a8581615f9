import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Claims } from '../auth/jwt/claims.js';
import type { ApiKey } from '../auth/keys/record.js';
import type { JsonLimits } from '../codec/json-hazards.js';
import type { Outbound, RequestContext, Tenant } from '../core/context.js';
import { Observer } from './observer/observer.js';

/**
 * A request's context, caller and input. What a feature must remember of a request belongs in its subscriber to the
 * observer. It is one object, because each new field on Express's `req` is slow.
 */
export class RequestState implements RequestContext {
  requestId: string | undefined;
  deadline: number | undefined;
  logHolder: object | undefined;
  outbound: Outbound | undefined;

  /** The truth about the caller. `req.tenant` is only a copy, which other libraries also write to. */
  tenant: Tenant | undefined;
  claims: Claims | undefined;
  apiKey: ApiKey | undefined;
  /** The credentials behind `apiKey` and `claims`. */
  sentKey: string | undefined;
  sentToken: string | undefined;
  /** What `protectedResource` adds to challenges. */
  resource: { readonly url: string; readonly path: string; challenge(header: string): string } | undefined;
  /** Set while several kinds of credentials are tried, when the lack of one kind is not yet a failure. */
  tryingAlternatives = false;
  /** Whether a route has set the caller aside, to ask for credentials of its own. */
  hasAskedAgain = false;
  /** The challenges of the optional auth middlewares that found no credentials. */
  challenge: string | undefined;

  /** The body, decompressed. */
  bytes: Buffer | undefined;
  /** For a request with an idempotency key whose bytes are gone: what its parser made of them, before any schema. */
  sentText: string | undefined;
  /** What the body was parsed under, if it was parsed. */
  jsonLimits: JsonLimits | undefined;
  body: Validated | undefined;
  query: Validated | undefined;
  params: Validated | undefined;
  headers: Validated | undefined;
  /** What `validateOpenApi` found: `null` for a request that its document does not describe. */
  operation: Operation | null | undefined;

  observer: Observer | undefined;
}

/** The operation of an OpenAPI document that a request is for, with its parameters decoded and coerced. */
export interface Operation {
  /** Its `operationId`, or else its method and path, as in `GET /orders/{id}`. */
  readonly id: string;
  /** In upper case. It is `GET` for a HEAD request that GET serves. */
  readonly method: string;
  /** As the document has it, such as `/orders/{id}`. */
  readonly path: string;
  readonly params: Record<string, unknown>;
  readonly query: Record<string, unknown>;
  /** By their names in lower case. */
  readonly headers: Record<string, unknown>;
  readonly cookies: Record<string, unknown>;
}

export interface Validated {
  readonly schema: unknown;
  readonly value: unknown;
}

const STATE = Symbol('gatepack');

export function stateOf(req: IncomingMessage & { [STATE]?: RequestState }): RequestState {
  let state = req[STATE];
  if (state === undefined) {
    state = new RequestState();
    req[STATE] = state;
  }
  return state;
}

/** The observer of a request's response, made on first use. */
export function observerOf(req: IncomingMessage, res: ServerResponse): Observer {
  const state = stateOf(req);
  state.observer ??= new Observer(req, res);
  return state.observer;
}
