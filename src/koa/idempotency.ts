import type { ServerResponse } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Context, Next } from 'koa';
import { noop } from '../core/async.js';
import { isFinished, onFinished } from '../server/http/lifecycle.js';
import type { FirstRun } from '../server/idempotency/first-run.js';
import { idempotencyGate } from '../server/idempotency/gate.js';
import type { IdempotencyOptions } from '../server/idempotency/options.js';
import { binding, type Middleware, type RejectHandler, toMiddleware } from './binding.js';
import { isStream } from './guard.js';

type Response = Context['response'];

/**
 * A Koa handler leaves its answer on the context. It is taken from there, before the middlewares above change it, and
 * because Koa writes nothing for a client that has left. Streams and errors are recorded as they are written.
 */
export function idempotencyMiddleware(options: IdempotencyOptions<Context, RejectHandler>): Middleware {
  const runs = new WeakMap<object, FirstRun>();
  const admit = toMiddleware(
    idempotencyGate(binding, options, (ctx, run) => runs.set(ctx, run)),
    options.onReject,
  );
  return function gatepackIdempotency(ctx, next) {
    return admit(ctx, () => {
      const run = runs.get(ctx);
      return runs.delete(ctx) ? runAndKeep(ctx as Context, next, run as FirstRun) : next();
    });
  };
}

async function runAndKeep(ctx: Context, next: Next, run: FirstRun): Promise<void> {
  const unlessWritten = (end: () => void) => (isFinished(ctx.req, ctx.res) ? end() : onFinished(ctx.req, ctx.res, end));
  run.onTimeout = (late) => {
    const writesByItself = ctx.respond === false;
    const response = redirectAnswer(ctx, late);
    run.onLateReturn = () => {
      try {
        if (!writesByItself) void (isWhole(response.body) ? keepAnswer(response, run) : run.breakOff());
      } catch (error) {
        run.finishWithError(error);
      }
    };
  };
  try {
    await next();
    if (run.hasTimedOut || ctx.respond === false) return;
    if (isWhole(ctx.body)) await keepAnswer(ctx.response, run);
    else unlessWritten(() => run.breakOff());
  } catch (error) {
    const before = ctx.body;
    // A middleware above may turn the error into an answer, which Koa does not write for a client that has left.
    const keepMapped = () => (ctx.body !== before && isWhole(ctx.body) ? keepAnswer(ctx.response, run) : undefined);
    unlessWritten(() => {
      run.threw(error);
      void sleep(0).then(keepMapped).catch(noop);
    });
    throw error;
  }
}

function isWhole(body: unknown): boolean {
  return !isStream(body) && !(body instanceof Blob);
}

/** Turns the body into bytes as Koa would. */
function keepAnswer({ res, body, message }: Response, run: FirstRun): Promise<void> {
  const isEmpty = body === null || [204, 205, 304].includes(res.statusCode);
  const isMessage = !isEmpty && body === undefined;
  const content = isEmpty
    ? ''
    : isMessage
      ? message
      : typeof body === 'string' || Buffer.isBuffer(body)
        ? body
        : JSON.stringify(body);
  const headers = { ...res.getHeaders(), ...(isMessage && { 'content-type': 'text/plain; charset=utf-8' }) };
  const form = isEmpty || Buffer.isBuffer(body) ? undefined : typeof body === 'object' ? 'json' : 'text';
  return run.finish({ status: res.statusCode, headers, body: Buffer.from(content), form });
}

/** Gives the context a response with no client, since Koa ignores a status or a header once the real one has been sent. */
function redirectAnswer(ctx: Context, late: ServerResponse): Response {
  const response: Response = Object.assign(Object.create(ctx.app.response), ctx.response, { res: late });
  // The middlewares above, such as a logger, must still see what the client got.
  Object.defineProperty(response, 'status', {
    get: () => ctx.res.statusCode,
    set: (status) => Reflect.set(ctx.app.response, 'status', status, response),
  });
  ctx.response = response;
  return response;
}
