import type { Awaitable } from '../../core/async.js';
import { CircuitOpenError } from '../../core/errors.js';
import { checkValue, is, required, rule } from '../../core/options.js';
import type { ClientRequest, Layer } from '../request.js';
import { ClientResponse } from '../response.js';
import { runHook } from '../run-hook.js';

export type Fallback = (error: CircuitOpenError, request: ClientRequest) => Awaitable<ClientResponse>;

const RESPONSE_RULE = required(rule('made with ClientResponse.from()', (value) => value instanceof ClientResponse));

/** Answers a call that an open circuit refused. It sits above the cache, so its answer is never stored. */
export function fallbackLayer(fallback: Fallback): Layer {
  checkValue('fallbackLayer', 'fallback', fallback, required(is.function));
  return (request, next) =>
    next(request).catch(async (error) => {
      if (!(error instanceof CircuitOpenError)) throw error;
      const response = await runHook(request, 'fallback', () => fallback(error, request));
      checkValue('The client', 'the result of fallback', response, RESPONSE_RULE);
      return response;
    });
}
