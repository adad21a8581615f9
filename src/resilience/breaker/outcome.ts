import { CallbackError, ClientGoneError, isRefusal } from '../../core/errors.js';
import type { Outcome } from '../../core/events.js';
import { checkValue, is, required } from '../../core/options.js';
import { report } from '../../core/report.js';
import type { BreakerSettings, CallResult } from './options.js';

const OUTCOME_RULE = is.oneOf('success', 'failure', 'ignore');
const marks = new WeakMap<object, Outcome>();

/**
 * Tells every breaker how to count this error. The error is returned unchanged.
 * @example throw markOutcome(new Error('Card declined'), 'success');
 */
export function markOutcome<E extends object>(error: E, outcome: Outcome): E {
  checkValue('markOutcome', 'error', error, required(is.object));
  checkValue('markOutcome', 'outcome', outcome, required(OUTCOME_RULE));
  marks.set(error, outcome);
  return error;
}

export function markOf(error: unknown): Outcome | undefined {
  return marks.get(error as object);
}

/** What the user's `classify` says of a result, if anything. */
export function classified({ classify }: BreakerSettings, result: CallResult): Outcome | undefined {
  try {
    const outcome = classify?.(result);
    checkValue('classify', 'the result', outcome, OUTCOME_RULE);
    return outcome;
  } catch (cause) {
    report(new CallbackError('The breaker option classify', cause));
    return undefined;
  }
}

/** How a thrown error counts. `aborted` says that it is the reason on the call's signal. */
export function outcomeOfError(settings: BreakerSettings, error: unknown, aborted = false): Outcome {
  const chosen = classified(settings, { error }) ?? markOf(error);
  if (chosen !== undefined) return chosen;
  if (isDeadline(error)) return settings.countDeadlines ? 'failure' : 'ignore';
  if (aborted || nameOf(error) === 'AbortError' || error instanceof ClientGoneError) {
    return settings.countCancellations ? 'failure' : 'ignore';
  }
  return isRefusal(error) ? 'ignore' : 'failure';
}

// Node's own functions wrap the signal's reason in an AbortError.
function isDeadline(error: unknown): boolean {
  return nameOf(nameOf(error) === 'AbortError' ? (error as Error).cause : error) === 'TimeoutError';
}

function nameOf(error: unknown): string | undefined {
  return (error as Error | undefined)?.name;
}
