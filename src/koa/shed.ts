import type { Context } from 'koa';
import { wrapping } from '../server/about.js';
import type { Gate } from '../server/binding.js';
import { Running } from '../server/load-shed/running.js';
import { stateOf } from '../server/state.js';
import { type Middleware, type RejectHandler, toMiddleware } from './binding.js';

/** For `loadShed`, which must know when a handler is over even if its client has left. */
export function toSheddingMiddleware(gate: Gate<Context>, onReject?: RejectHandler): Middleware {
  const admit = toMiddleware(gate, onReject);
  return wrapping<Middleware>(gate, function gatepack(ctx, next) {
    const tell = (hasThrown: boolean) => {
      for (const running of stateOf(ctx.req).observer?.all(Running) ?? []) running.returned(hasThrown);
    };
    return admit(ctx, () => {
      const handling = Promise.resolve(next());
      handling.then(
        () => tell(false),
        () => tell(true),
      );
      return handling;
    });
  });
}
