import { CallbackError, ClientGoneError, isRefusal, TimeoutError } from '../../core/errors.js';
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

/** What only the place that made a call can know about how it ended. */
export interface CallEnding {
  /** Set if the call was cut short by a time limit, or by its caller. */
  readonly stoppedBy?: 'deadline' | 'cancellation' | undefined;
  /** How it counts if no rule of the breaker's applies. By default a value succeeds, and an error fails. */
  readonly otherwise?: Outcome | undefined;
}

export type OutcomeRules = Pick<BreakerSettings, 'classify' | 'countDeadlines' | 'countCancellations'>;

const NOTHING_MORE: CallEnding = {};

/**
 * Decides what a call counts as, for routes, `execute` and the client alike.
 * `result` is absent for a route that threw nothing, since a route has no value to classify.
 */
export function outcomeOf(rules: OutcomeRules, result: CallResult | undefined, ending = NOTHING_MORE): Outcome {
  const chosen = result && rules.classify && askClassify(rules.classify, result);
  if (chosen !== undefined) return chosen;
  const { stoppedBy, otherwise } = ending;
  const threw = result !== undefined && 'error' in result;
  if (!threw && stoppedBy === undefined) return otherwise ?? 'success';

  const error = result?.error;
  const marked = marks.get(error as object);
  if (marked !== undefined) return marked;
  if (stoppedBy === 'deadline' || isTimeout(error)) return rules.countDeadlines ? 'failure' : 'ignore';
  if (stoppedBy === 'cancellation' || isCancellation(error)) return rules.countCancellations ? 'failure' : 'ignore';
  return isRefusal(error) ? 'ignore' : (otherwise ?? 'failure');
}

/** Whether an error says that time ran out. Node's own functions wrap a signal's reason in an AbortError. */
export function isTimeout(error: unknown): boolean {
  const reason = nameOf(error) === 'AbortError' ? (error as Error).cause : error;
  return reason instanceof TimeoutError || nameOf(reason) === 'TimeoutError';
}

function isCancellation(error: unknown): boolean {
  return nameOf(error) === 'AbortError' || error instanceof ClientGoneError;
}

function nameOf(error: unknown): string | undefined {
  return (error as Error | undefined)?.name;
}

function askClassify(classify: (result: CallResult) => Outcome | undefined, result: CallResult): Outcome | undefined {
  try {
    const outcome = classify(result);
    checkValue('classify', 'the result', outcome, OUTCOME_RULE);
    return outcome;
  } catch (cause) {
    report(new CallbackError('The breaker option classify', cause));
    return undefined;
  }
}
