import type { Gate } from '../binding.js';

const gates = new WeakMap<object, unknown>();

/** Notes the decision behind an auth middleware, so that `validateOpenApi` can ask it without its answering. */
export function withAuthGate<R, Middleware extends object>(
  gate: Gate<R>,
  toMiddleware: (gate: Gate<R>) => Middleware,
): Middleware {
  const middleware = toMiddleware(gate);
  gates.set(middleware, gate);
  return middleware;
}

export function authGateOf<R>(middleware: object): Gate<R> | undefined {
  return gates.get(middleware) as Gate<R> | undefined;
}
