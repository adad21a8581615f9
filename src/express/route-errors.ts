import type { ErrorRequestHandler, Request } from 'express';
import { stateOf } from '../server/state.js';

const watched = new WeakSet<object>();

const noteError: ErrorRequestHandler = (error, req, _res, next) => {
  stateOf(req).thrown = { error };
  next(error);
};

/**
 * Lets the guard see what its route throws. Express shows an error only to what comes after it, so this adds one
 * error handler to the end of the route, once. `route.all` would do that too, but would make it match every method.
 */
export function watchRouteErrors({ route }: Request): void {
  if (route === undefined || watched.has(route)) return;
  watched.add(route);
  const Layer = route.stack?.[0]?.constructor;
  if (typeof Layer === 'function') route.stack.push(new Layer('/', {}, noteError));
}
