import type { ErrorRequestHandler, Request, Response } from 'express';
import { GatepackError } from '../core/errors.js';
import {
  type BreakerSource,
  fallbackWhenOpen,
  type GuardOptions,
  noteThrown,
  routeGuard,
} from '../server/circuit-breaker/guard.js';
import type { GuardedCall } from '../server/circuit-breaker/guarded-call.js';
import { answerThroughApp } from '../server/http/app-answer.js';
import { isFinished, onFinished } from '../server/http/lifecycle.js';
import { stateOf } from '../server/state.js';
import { binding, type Middleware, toMiddleware } from './binding.js';

export type Fallback<Thrown = unknown> = (req: Request, res: Response, error: Thrown) => unknown;

export function guardMiddleware(breaker: BreakerSource<Request>, options: GuardOptions<Fallback>): Middleware {
  const admit = routeGuard<Request>(binding, breaker, options);
  const { fallback, fallbackOn } = options;
  const gate = (req: Request) => {
    watchRoute(req.route);
    const admission = admit(req);
    if (admission instanceof GatepackError) return admission;
    if (fallback && fallbackOn) coverFailures(req, admission, fallback);
    return undefined;
  };
  return toMiddleware(gate, fallbackWhenOpen(options), 'fallback');
}

/** Notes an error for the guards of its request. Unless one of their fallbacks answers it, `passOn` is called now. */
export function offerToGuards(req: Request, error: unknown, passOn: () => void): void {
  const state = stateOf(req);
  noteThrown(state, error);
  if (!state.coverError?.(error, passOn)) passOn();
}

function coverFailures(req: Request, call: GuardedCall, fallback: Fallback): void {
  const res = req.res as Response;
  const outerGuard = call.state.coverError;
  let answering = false;
  call.sendFallback = (own, error, thrown) => {
    answering = true;
    return answerThroughApp(req, own, error, 'fallback', () => fallback(req, own as Response, thrown));
  };
  call.state.coverError = (error, passOn) => {
    if (isFinished(req, res)) return false;
    if (!answering && !call.fallsBackOn(error)) return outerGuard?.(error, passOn) ?? false;
    // The app's error handlers hear of it as usual, once they can no longer spoil the answer.
    void new Promise<void>((resolve) => onFinished(req, res, resolve)).then(passOn);
    if (!answering) void call.answerWithFallback(error);
    return true;
  };
  watchLaterRoutes(req);
}

const watched = new WeakSet<object>();

const noteError: ErrorRequestHandler = (error, req, _res, next) => offerToGuards(req, error, () => next(error));

/**
 * Lets the guard see what a route throws. Express shows an error only to what comes after it, so this adds one
 * error handler to the end of the route, once. `route.all` would do that too, but would make it match every method.
 */
function watchRoute(route: Request['route']): void {
  if (route === undefined || watched.has(route)) return;
  watched.add(route);
  const Layer = route.stack?.[0]?.constructor;
  if (typeof Layer === 'function') route.stack.push(new Layer('/', {}, noteError));
}

/** Makes sure that what the rest of the route throws is noted, wherever the middleware that asks is mounted. */
export function watchErrors(req: Request): void {
  watchRoute(req.route);
  watchLaterRoutes(req);
}

/** A guard that is mounted with `app.use` runs before Express has chosen the route. */
function watchLaterRoutes(req: Request): void {
  let { route } = req;
  const set = (next: Request['route']) => {
    route = next;
    watchRoute(next);
  };
  Object.defineProperty(req, 'route', { get: () => route, set, configurable: true, enumerable: true });
}
