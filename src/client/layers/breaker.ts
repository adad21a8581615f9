import { checkOptions, is } from '../../core/options.js';
import { CircuitBreaker } from '../../resilience/breaker/breaker.js';
import { BREAKER_RULES, type BreakerOptions } from '../../resilience/breaker/options.js';
import { type CallEnding, outcomeOf } from '../../resilience/breaker/outcome.js';
import { BreakerRegistry } from '../../resilience/breaker/registry.js';
import { attachRequest, NetworkError } from '../errors.js';
import type { ClientRequest, Layer } from '../request.js';
import { InvalidResponseError } from '../response.js';

export interface ClientBreakerOptions extends Omit<BreakerOptions, 'name'> {
  /**
   * Whether a 429 is a failure. For a breaker or a registry of your own, use its `classify`, which is given the response.
   * @default false
   */
  count429?: boolean;
}

export type ClientBreaker = ClientBreakerOptions | CircuitBreaker | BreakerRegistry;

const FAILED: CallEnding = { otherwise: 'failure' };

/** Counts each attempt on your breaker, or on one for its origin, and refuses attempts while that is open. */
export function breakerLayer(source: ClientBreaker = {}): Layer {
  return breakerLayers(source).guard;
}

/**
 * `peek` goes before any queue, so that nobody waits for an open circuit. `guard` goes after, and has the last word.
 */
export function breakerLayers(source: ClientBreaker): { peek: Layer; guard: Layer } {
  const own = source instanceof CircuitBreaker || source instanceof BreakerRegistry;
  const { name: _, ...rules } = BREAKER_RULES;
  if (!own) checkOptions('breaker', source, { ...rules, count429: is.boolean });
  const { count429 = false, ...defaults } = own ? {} : source;
  const breakers = own ? source : new BreakerRegistry({ defaults });
  const breakerFor = ({ url }: ClientRequest) =>
    breakers instanceof CircuitBreaker ? breakers : breakers.getOrCreate(url.origin);

  const guard: Layer = (request, next) => {
    const circuit = breakerFor(request).circuit;
    const { settings } = circuit;
    const ticket = circuit.admit();
    if (ticket === undefined) return Promise.reject(attachRequest(circuit.refusal(), request));
    const before = request.call.attempts;
    const hadMs = request.lifetime.remainingMs;
    return next(request).then(
      (response) => {
        const failed = response.status >= 500 || (count429 && response.status === 429);
        circuit.settle(ticket, outcomeOf(settings, { value: response }, failed ? FAILED : undefined));
        return response;
      },
      (error) => {
        // It was never sent, or most of its time had gone on our own queues and waits.
        const { timedOut, spanMs } = request.lifetime;
        const unfair =
          request.call.attempts === before ||
          (timedOut && spanMs < Infinity && hadMs < Math.min(spanMs / 2, settings.slowCallMs));
        circuit.settle(ticket, unfair ? 'ignore' : outcomeOf(settings, { error }, endingOf(request, error)));
        throw error;
      },
    );
  };
  return {
    guard,
    peek: (request, next) => (breakerFor(request).state === 'open' ? guard(request, next) : next(request)),
  };
}

function endingOf({ lifetime }: ClientRequest, error: unknown): CallEnding {
  if (lifetime.aborted) return { stoppedBy: lifetime.timedOut ? 'deadline' : 'cancellation' };
  // Any other error arose on our side, and says nothing about the origin.
  return error instanceof NetworkError || error instanceof InvalidResponseError ? FAILED : { otherwise: 'ignore' };
}
