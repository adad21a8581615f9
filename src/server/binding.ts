import type { IncomingMessage, ServerResponse } from 'node:http';
import type { ApiKey } from '../auth/keys/record.js';
import type { MaybePromise } from '../core/async.js';
import type { Tenant } from '../core/context.js';
import type { GatepackError } from '../core/errors.js';
import type { ErrorListener } from '../core/report.js';

/** Where a framework keeps things. `R` is what its middlewares are given: Express's `req`, Koa's `ctx`. */
export interface Binding<R> {
  req(request: R): IncomingMessage;
  res(request: R): ServerResponse;
  /** The path that the router sees, without the query. */
  path(request: R): string;
  /** The part of that path at which the middleware is mounted. */
  mountPath(request: R): string;
  /** How many of the path's segments belong to that mount, or to the prefix of the router that the middleware is in. */
  mountDepth(request: R): number;
  /** Whether the pattern of that mount or prefix has parameters. It is slow. */
  mountHasParameters(request: R): boolean;
  /** The pattern of the route that the router has chosen, if it has. */
  route(request: R): string | undefined;
  /** The client's address, by the app's own trust in proxies. */
  ip(request: R): string | undefined;
  /** Set if the app takes a caller's own word for that address. */
  blindTrust(request: R): BlindTrust | undefined;
  params(request: R): Record<string, unknown> | undefined;
  body(request: R): unknown;
  setBody(request: R, body: unknown): void;
  setRawBody(request: R, bytes: Buffer): void;
  setCaller(request: R, tenant: Tenant | undefined, apiKey: ApiKey | undefined): void;
  /** Answers the request. The gate that does so gives `ANSWERED` as its verdict. */
  send(request: R, reply: Reply): void;
  /** The app's own place for errors that are not thrown, if it has one. */
  errorListener(request: R): ErrorListener | undefined;
}

export interface Reply {
  readonly status: number;
  readonly headers: Readonly<Record<string, string | string[]>>;
  readonly body: string | Buffer;
  /** What a Koa handler had left on its context, which the middlewares above it may expect again. */
  readonly form?: 'json' | 'text' | undefined;
  /** On Koa, what the caller must get in the end, whatever those middlewares make of it this time. */
  readonly sent?: Partial<Pick<Reply, 'status' | 'headers' | 'body'>> | undefined;
}

export interface BlindTrust {
  readonly app: object;
  /** The setting that the app should use. */
  readonly remedy: string;
}

/** The refusal to send, or `undefined` to let the request go on. */
export type Verdict = GatepackError | undefined;

/** One middleware's decision. What it throws is the app's mistake, and goes to the framework's error handler. */
export type Gate<R> = (request: R) => MaybePromise<Verdict>;

/** The option that every gate takes. The binding calls it, since its arguments differ by framework. */
export interface Rejecting<Handler> {
  /** Writes the body of a refusal in place of the problem document. Its status and headers are already set. */
  onReject?: Handler | undefined;
}
