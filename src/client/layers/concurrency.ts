import { checkOptions } from '../../core/options.js';
import {
  CONCURRENCY_RULES,
  ConcurrencyLimiter,
  type ConcurrencyLimiterOptions,
  type Release,
} from '../../resilience/limits/concurrency-limiter.js';
import { rethrowWaitError } from '../errors.js';
import type { Layer } from '../request/request.js';
import { whenFinished } from '../response/response.js';

/** A limit, options (here `maxQueue` is 1000 by default), or a limiter to share. */
export type ClientConcurrency = number | Omit<ConcurrencyLimiterOptions, 'maxPerTenant'> | ConcurrencyLimiter;

export function limiterOf(given: ClientConcurrency, defaultName: string): ConcurrencyLimiter {
  if (given instanceof ConcurrencyLimiter) return given;
  const options = typeof given === 'number' ? { max: given } : given;
  const { maxPerTenant: _, ...rules } = CONCURRENCY_RULES;
  checkOptions('maxConcurrent', options, rules);
  return new ConcurrencyLimiter({ ...options, maxQueue: options.maxQueue ?? 1000, name: options.name ?? defaultName });
}

/**
 * Limits the attempts under way. A streamed response keeps its slot until it has ended.
 * @example createClient({ use: [concurrencyLayer({ max: 10 })] })
 */
export function concurrencyLayer(limit: ClientConcurrency): Layer {
  const limiter = limiterOf(limit, 'client');
  return async (request, next) => {
    const release: Release =
      limiter.tryAcquire() ??
      (await limiter.acquire('', request.lifetime.signal).catch((reason) => rethrowWaitError(reason, request)));
    try {
      const response = await next(request);
      whenFinished(response, release);
      return response;
    } catch (error) {
      release();
      throw error;
    }
  };
}
