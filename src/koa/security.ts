import type { Context, Next } from 'koa';
import { authGateOf } from '../server/auth/auth-gates.js';
import type { Gate, Verdict } from '../server/binding.js';
import { ANSWERED } from '../server/http/refusal.js';
import { asRefusal, type SchemeCheck } from '../server/validate-openapi/security.js';

export type AuthMiddleware = (ctx: Context, next: Next) => unknown;

export function toSchemeCheck(middleware: AuthMiddleware): SchemeCheck<Context> {
  const own = authGateOf<Context>(middleware);
  return { gate: own ?? asGate(middleware), isForeign: own === undefined };
}

function asGate(middleware: AuthMiddleware): Gate<Context> {
  return async (ctx) => {
    let verdict: Verdict = ANSWERED;
    try {
      await middleware(ctx, async () => {
        verdict = undefined;
      });
      return verdict;
    } catch (error) {
      return asRefusal(error);
    }
  };
}
