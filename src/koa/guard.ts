import type { ServerResponse } from 'node:http';
import type { Context, Next } from 'koa';
import { GatepackError } from '../core/errors.js';
import { toGatepackError } from '../core/problem.js';
import {
  type BreakerSource,
  fallbackWhenOpen,
  type GuardOptions,
  noteThrown,
  routeGuard,
} from '../server/circuit-breaker/guard.js';
import type { GuardedCall } from '../server/circuit-breaker/guarded-call.js';
import { beginError } from '../server/http/refusal.js';
import { reportEscaped } from '../server/problem-handler.js';
import { answerWith, binding, type Middleware, refuse } from './binding.js';

export type Fallback<Thrown = unknown> = (ctx: Context, error: Thrown) => unknown;

export function guardMiddleware(breaker: BreakerSource<Context>, options: GuardOptions<Fallback>): Middleware {
  const admit = routeGuard(binding, breaker, options);
  const whenOpen = fallbackWhenOpen(options);
  const fallback = options.fallbackOn && options.fallback;
  return function gatepackGuard(context, next) {
    const ctx = context as Context;
    const call = admit(ctx);
    if (call instanceof GatepackError) return refuse(ctx, call, whenOpen, 'fallback');
    if (fallback) call.sendFallback = (res, error) => answerBesideHandler(ctx, res, error, fallback);
    return runGuarded(ctx, next, call, fallback);
  };
}

/** Runs the rest of the route, and lets the middlewares above go on as soon as it ends or times out. */
function runGuarded(ctx: Context, next: Next, call: GuardedCall, fallback: Fallback | undefined): Promise<void> {
  return new Promise((resolve, reject) => {
    const giveUp = () => {
      ctx.respond = false;
      resolve();
    };
    call.onTimeout = giveUp;
    next().then(
      () => {
        if (call.timedOut) return call.state.answerKeeper?.returnedLate();
        // Koa holds the head back until a stream's first chunk, which may be long in coming.
        if (isStream(ctx.body)) call.answered(ctx.status);
        resolve();
      },
      (error) => {
        const { state } = call;
        noteThrown(state, error);
        if (call.timedOut) {
          if (error !== state.abortReason && error?.cause !== state.abortReason) reportEscaped(binding, ctx, error);
        } else if (fallback && call.fallsBackOn(error)) resolve(answerThrown(ctx, error, fallback));
        else reject(error);
      },
    );
  });
}

async function answerThrown(ctx: Context, thrown: unknown, fallback: Fallback): Promise<void> {
  const error = toGatepackError(thrown);
  reportEscaped(binding, ctx, thrown);
  if (!beginError(ctx.req, ctx.res, error)) return;
  ctx.respond = true;
  await answerWith(ctx, error, 'fallback', () => fallback(ctx, thrown));
}

/** After a timeout the handler may still set `ctx.body`, so the fallback gets a context with a response of its own. */
function answerBesideHandler(
  ctx: Context,
  res: ServerResponse,
  error: GatepackError,
  fallback: Fallback,
): Promise<void> {
  const own: Context = Object.assign(Object.create(ctx), { res, respond: true, cookies: undefined });
  own.response = Object.assign(Object.create(ctx.app.response), {
    app: ctx.app,
    req: ctx.req,
    res,
    ctx: own,
    request: ctx.request,
  });
  // Koa exports no other way to send a context's body.
  const app = ctx.app as unknown as { handleRequest(ctx: Context, middleware: () => Promise<void>): Promise<void> };
  return new Promise((resolve, reject) => {
    const answer = () =>
      answerWith(own, error, 'fallback', () => fallback(own, error)).catch((cause) => {
        own.respond = false;
        reject(cause);
      });
    app.handleRequest(own, answer).then(resolve, reject);
  });
}

export function isStream(body: unknown): boolean {
  if (typeof body !== 'object' || body === null) return false;
  return (
    Symbol.asyncIterator in body ||
    'pipe' in body ||
    (Symbol.toStringTag in body && body[Symbol.toStringTag] === 'Response')
  );
}
