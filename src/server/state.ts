import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Claims } from '../auth/jwt/claims.js';
import type { ApiKey } from '../auth/keys/record.js';
import type { JsonLimits } from '../codec/json-hazards.js';
import type { RequestContext, Tenant } from '../core/context.js';
import type { GatepackError } from '../core/errors.js';

/** All that the pack knows of one request. It is one object, because each new field on Express's `req` is slow. */
export class RequestState implements RequestContext {
  requestId: string | undefined;
  deadline: number | undefined;
  logHolder: object | undefined;

  /** The truth about the caller. `req.tenant` is only a copy, which other libraries also write to. */
  tenant: Tenant | undefined;
  claims: Claims | undefined;
  apiKey: ApiKey | undefined;
  /** Set while several kinds of credentials are tried, when the lack of one kind is not yet a failure. */
  tryingAlternatives = false;
  /** The challenges of the optional auth middlewares that found no credentials. */
  challenge: string | undefined;

  /** Whether `validateInput` is waiting for the client. */
  uploading = false;
  /** The body, decompressed. */
  bytes: Buffer | undefined;
  /** What the body was parsed under, if it was parsed. */
  jsonLimits: JsonLimits | undefined;
  body: Validated | undefined;
  query: Validated | undefined;
  params: Validated | undefined;
  /** What `validateOpenApi` found: `null` for a request that its document does not describe. */
  operation: Operation | null | undefined;

  /** What the limiters that the request has passed have counted. */
  charges: Charge[] | undefined;

  /** Those who wait for the answer to begin. */
  watchers: AnswerWatcher[] | undefined;
  /** The last load shedder that the request has met. */
  shedder: object | undefined;
  /** What the quotas that the request has passed have reserved. */
  reservations: QuotaCharge[] | undefined;
  /** Set if the request holds an idempotency key. */
  answerKeeper: AnswerKeeper | undefined;

  /** Whether the answer holds a new key, which must be stored nowhere. */
  answerHasSecret = false;
  /** Whether the answer is one of the pack's own refusals. */
  refused = false;
  thrown: { error: unknown } | undefined;
  /** On Express, lets a guard's fallback answer an error. Returns false if it does not, and `passOn` is not called. */
  coverError: ((error: unknown, passOn: () => void) => boolean) | undefined;
  /** On Koa, where `problemHandler` wants to hear of errors, which it cannot see once a fallback has answered them. */
  onEscapedError: ((error: unknown) => void) | undefined;
  controller: AbortController | undefined;
  abortReason: Error | undefined;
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

export interface AnswerWatcher {
  answered(status: number): void;
  left(): void;
}

export interface QuotaCharge {
  readonly quota: object;
  readonly name: string;
  setCost(cost: number): void;
  giveBack(): void;
  answeredLate(status: number): void;
  refused(error: GatepackError): void;
}

/** Hears what becomes of a request that holds an idempotency key, where its response does not show that. */
export interface AnswerKeeper {
  refused(): void;
  threw(error: unknown): void;
  /** A guard is about to answer in the handler's place. It gives the response to which the handler's late writes go. */
  timedOut(): ServerResponse;
  /** On Koa, the handler of a request that timed out has returned. */
  returnedLate(): void;
}

export interface Charge {
  readonly limiter: object;
  readonly key: string;
  /** Once this is set, `giveBack` does nothing. */
  settled: boolean;
  giveBack(): void;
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
