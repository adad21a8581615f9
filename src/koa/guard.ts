import type { Context, Next } from 'koa';
import type { GuardedCall } from '../server/circuit-breaker/guard.js';
import { reportEscaped } from '../server/problem-handler.js';
import { binding } from './binding.js';

/** Runs the rest of the route, and lets the middlewares above go on as soon as it ends or times out. */
export function runGuarded(ctx: Context, next: Next, call: GuardedCall): Promise<void> {
  return new Promise((resolve, reject) => {
    let timedOut = false;
    const giveUp = () => {
      timedOut = true;
      ctx.respond = false;
      resolve();
    };
    call.onTimeout = giveUp;
    next().then(
      () => {
        // Koa holds the head back until a stream's first chunk, which may be long in coming.
        if (isStream(ctx.body)) call.answered(ctx.status);
        resolve();
      },
      (error) => {
        const { state } = call;
        state.thrown = { error };
        if (!timedOut) reject(error);
        else if (error !== state.abortReason && error?.cause !== state.abortReason) reportEscaped(binding, ctx, error);
      },
    );
  });
}

function isStream(body: unknown): boolean {
  if (typeof body !== 'object' || body === null) return false;
  return (
    Symbol.asyncIterator in body ||
    'pipe' in body ||
    (Symbol.toStringTag in body && body[Symbol.toStringTag] === 'Response')
  );
}
