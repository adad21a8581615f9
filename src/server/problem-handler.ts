import { type GatepackError, isRefusal } from '../core/errors.js';
import { checkOptions, is } from '../core/options.js';
import { toGatepackError } from '../core/problem.js';
import { callSafely } from '../core/report.js';
import type { Binding } from './binding.js';
import type { Subscriber } from './observer/phases.js';
import { stateOf } from './state.js';

export interface ProblemHandlerOptions<R> {
  /**
   * Hears of each error that is answered with 500 or more, other than the pack's own refusals.
   * @default Koa's `error` event if the app listens to it, or else standard error
   */
  onError?: ((error: unknown, request: R) => void) | undefined;
}

/** Makes the step that turns whatever a handler threw into an error that is fit to send, and reports it. */
export function errorTranslator<R>(
  binding: Binding<R>,
  options: ProblemHandlerOptions<R>,
): (request: R, thrown: unknown) => GatepackError {
  checkOptions('problemHandler', options, { onError: is.function });
  const { onError = (error, request) => reportEscaped(binding, request, error) } = options;
  return (request, thrown) => {
    const error = toGatepackError(thrown);
    if (error.status >= 500 && !isRefusal(error)) callSafely('onError', (cause) => onError(cause, request), thrown);
    return error;
  };
}

/** On Koa, where `problemHandler` wants to hear of the errors that a fallback answers, which never reach it. */
export class EscapedErrors implements Subscriber {
  readonly owner = EscapedErrors;
  readonly listener: (error: unknown) => void;

  constructor(listener: (error: unknown) => void) {
    this.listener = listener;
  }
}

/** Reports a handler's error as the framework would have. */
export function reportEscaped<R>(binding: Binding<R>, request: R, error: unknown): void {
  const frameworks = binding.errorListener(request) as ((error: unknown) => void) | undefined;
  const listener = stateOf(binding.req(request)).observer?.all(EscapedErrors).at(-1)?.listener ?? frameworks;
  // The stack alone: an HTTP client's error has the request's headers among its fields.
  if (listener === undefined) console.error(error instanceof Error ? (error.stack ?? error.message) : String(error));
  else callSafely('The error listener', listener, error);
}
