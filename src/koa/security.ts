import type { Context, Next } from 'koa';
import { aboutOf } from '../server/about.js';
import { asRefusal, type SchemeCheck } from '../server/auth/alternatives.js';
import type { Gate, Verdict } from '../server/binding.js';
import { ANSWERED } from '../server/http/refusal.js';

export type AuthMiddleware = (ctx: Context, next: Next) => unknown;

export function toSchemeCheck(middleware: AuthMiddleware): SchemeCheck<Context> {
  const own = aboutOf(middleware)?.auth?.gate as Gate<Context> | undefined;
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
