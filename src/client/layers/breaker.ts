import { CircuitOpenError, TimeoutError } from '../../core/errors.js';
import type { Outcome } from '../../core/events.js';
import { checkOptions, is } from '../../core/options.js';
import { CircuitBreaker, circuitOf } from '../../resilience/breaker.js';
import { BREAKER_RULES, type BreakerOptions, type BreakerSettings } from '../../resilience/breaker-options.js';
import { classified, markOf } from '../../resilience/outcome.js';
import { BreakerRegistry } from '../../resilience/registry.js';
import { about, InvalidResponseError, NetworkError } from '../errors.js';
import type { ClientRequest, Layer } from '../request.js';

export interface ClientBreakerOptions extends Omit<BreakerOptions, 'name'> {
  /**
   * Whether a 429 is a failure. For a breaker or a registry of your own, use its `classify`, which is given the response.
   * @default false
   */
  count429?: boolean;
}

export type ClientBreaker = ClientBreakerOptions | CircuitBreaker | BreakerRegistry;

/** Counts each attempt on your breaker, or on one for its origin, and refuses attempts while that is open. */
export function breakerLayer(source: ClientBreaker = {}): Layer {
  const own = source instanceof CircuitBreaker || source instanceof BreakerRegistry;
  const { name: _, ...rules } = BREAKER_RULES;
  if (!own) checkOptions('breaker', source, { ...rules, count429: is.boolean });
  const { count429 = false, ...defaults } = own ? {} : source;
  const breakers = own ? source : new BreakerRegistry({ defaults });

  return (request, next) => {
    const breaker = breakers instanceof CircuitBreaker ? breakers : breakers.getOrCreate(request.url.origin);
    const circuit = circuitOf(breaker);
    const { settings } = circuit;
    const ticket = circuit.admit();
    if (ticket === undefined)
      return Promise.reject(about(new CircuitOpenError(breaker.name, circuit.retryAfterMs), request));
    const before = request.call.attempts;
    return next(request).then(
      (response) => {
        const failed = response.status >= 500 || (count429 && response.status === 429);
        circuit.settle(
          ticket,
          (settings.classify && classified(settings, { value: response })) ?? (failed ? 'failure' : 'success'),
        );
        return response;
      },
      (error) => {
        // A call that ended in one of our own queues never met the downstream.
        circuit.settle(ticket, request.call.attempts === before ? 'ignore' : outcomeOf(settings, request, error));
        throw error;
      },
    );
  };
}

function outcomeOf(settings: BreakerSettings, { lifetime }: ClientRequest, error: unknown): Outcome {
  const chosen = classified(settings, { error }) ?? markOf(error);
  if (chosen !== undefined) return chosen;
  if (lifetime.aborted && !lifetime.timedOut) return settings.countCancellations ? 'failure' : 'ignore';
  if (lifetime.aborted || error instanceof TimeoutError) return settings.countDeadlines ? 'failure' : 'ignore';
  return error instanceof NetworkError || error instanceof InvalidResponseError ? 'failure' : 'ignore';
}
