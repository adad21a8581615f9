import { isThenable } from './async.js';
import { steadyClock } from './clock.js';
import { CallbackError, type GatepackError } from './errors.js';
import { events } from './events.js';
import { Lru } from './lru.js';
import { printable } from './text.js';

/** Receives a fault that the pack has dealt with, and that the app's operators should know of. */
export type ErrorListener = (error: GatepackError) => void;

const QUIET_MS = 10_000;
const lastPrinted = new Lru<string, number>(100);

/** Tells the app of a fault: through its listener, or else on standard error. */
export function report(error: GatepackError, listener?: ErrorListener): void {
  if (events.hasSubscribers) events.publish({ type: 'fault', error });
  if (listener === undefined) printFault(error);
  else callSafely('onError', listener, error);
}

/** Calls the app's code where its failure must change nothing. */
export function callSafely<T>(name: string, callback: (argument: T) => unknown, argument: T): void {
  const failed = (cause: unknown) => printFault(new CallbackError(name, cause));
  try {
    const result = callback(argument);
    if (isThenable(result)) result.then(undefined, failed);
  } catch (cause) {
    failed(cause);
  }
}

/** One line for each kind of fault every ten seconds: an outage repeats its fault on every request. */
export function printFault(error: GatepackError): void {
  const now = steadyClock.now();
  if (now - (lastPrinted.get(error.message) ?? -Infinity) < QUIET_MS) return;
  lastPrinted.set(error.message, now);
  console.error(`gatepack: ${error.code}: ${explain(error)}`);
}

/** An error and its causes on one line. Other fields are left out, since drivers put query values there. */
export function explain(error: unknown): string {
  const parts: string[] = [];
  for (let at = error; at !== undefined && parts.length < 4; at = (at as Error | null)?.cause) {
    parts.push(at instanceof Error ? at.message || ((at as NodeJS.ErrnoException).code ?? at.name) : String(at));
  }
  return printable(parts.join(' Cause: '));
}
