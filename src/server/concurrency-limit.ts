import { ClientGoneError, LimitError } from '../core/errors.js';
import { checkOptions, is } from '../core/options.js';
import {
  CONCURRENCY_RULES,
  ConcurrencyLimiter,
  type ConcurrencyLimiterOptions,
  type Release,
} from '../resilience/limits/concurrency-limiter.js';
import type { Binding, Gate, Rejecting, Verdict } from './binding.js';
import { BY_RULE, type By, callerIdReader } from './caller-id.js';
import { isFinished, onFinished, signalOf } from './http/lifecycle.js';

export interface ConcurrencyOptions<R, Handler> extends ConcurrencyLimiterOptions, Rejecting<Handler> {
  /**
   * What counts as one tenant.
   * @default 'company'
   */
  by?: By<R> | undefined;
}

export function concurrencyGate<R>(binding: Binding<R>, options: ConcurrencyOptions<R, unknown>): Gate<R> {
  checkOptions('concurrencyLimit', options, { ...CONCURRENCY_RULES, by: BY_RULE, onReject: is.function });
  const { by, onReject: _, ...limits } = options;
  const limiter = new ConcurrencyLimiter(limits);
  const callerOf = callerIdReader('concurrencyLimit', binding, by);
  const holders = new WeakSet<object>();

  return (request) => {
    const req = binding.req(request);
    // A request that waited for a second slot while it held one could wait for itself.
    if (holders.has(req)) return undefined;
    const res = binding.res(request);
    const hold = (release: Release): Verdict => {
      if (!isFinished(req, res)) {
        holders.add(req);
        return void onFinished(req, res, release);
      }
      release();
      return new ClientGoneError();
    };
    const caller = callerOf(request);
    const release = limiter.tryAcquire(caller);
    if (release !== undefined) return hold(release);
    return limiter
      .acquire(caller, signalOf(req, res))
      .then(hold, (reason) => (reason instanceof LimitError ? reason : new ClientGoneError()));
  };
}
