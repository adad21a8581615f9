import { type Awaitable, onAbort, rejectSoon, startTimer } from '../../core/async.js';
import { type CircuitOpenError, TimeoutError } from '../../core/errors.js';
import type { CircuitState, Outcome, StateChange } from '../../core/events.js';
import { checkOptions, checkValue, is, type Rules, required } from '../../core/options.js';
import { Circuit, type Ticket } from './circuit.js';
import { type BreakerOptions, resolveBreakerOptions } from './options.js';
import { outcomeOf } from './outcome.js';
import type { Counts } from './trip.js';

/** Permission to make one call. Only the first report counts. */
export interface Permit {
  success(): void;
  failure(): void;
  /** The call says nothing about the downstream's health. */
  ignore(): void;
}

export interface ExecuteOptions<Fallback = never> {
  /** Ends the wait at once, with the signal's own reason. */
  signal?: AbortSignal;
  /** Ends the wait with a `TimeoutError`, and aborts the signal that the function was given. */
  timeoutMs?: number;
  /** Supplies the result when the circuit refuses the call. Errors of the call itself still reach you. */
  fallback?: (error: CircuitOpenError) => Awaitable<Fallback>;
}

/** It is given a signal if `execute` was given `signal` or `timeoutMs`. */
type Call<T> = (signal: AbortSignal | undefined) => Awaitable<T>;

const EXECUTE_RULES: Rules<ExecuteOptions> = { signal: is.signal, timeoutMs: is.timeout, fallback: is.function };
const FUNCTION_RULE = required(is.function);

/**
 * Stops calling what keeps failing, and finds out with a few probes when it is back.
 * @example
 * const payments = new CircuitBreaker({ name: 'payments' });
 * const receipt = await payments.execute((signal) => charge(order, { signal }), { timeoutMs: 2000 });
 */
export class CircuitBreaker {
  readonly name: string;
  readonly #circuit: Circuit;

  constructor(options: BreakerOptions = {}) {
    this.#circuit = new Circuit(resolveBreakerOptions(options));
    this.name = this.#circuit.settings.name;
  }

  /** The state machine behind the breaker. @internal */
  get circuit(): Circuit {
    return this.#circuit;
  }

  get state(): CircuitState {
    return this.#circuit.phase.state;
  }

  /** Whether `forceOpen()` or `forceClosed()` holds the circuit in its state. */
  get forced(): boolean {
    return this.#circuit.phase.forced;
  }

  get counts(): Counts {
    return this.#circuit.counts;
  }

  /** The open time that is left: 0 unless open, and `openDurationMs` while forced open. */
  get retryAfterMs(): number {
    return this.#circuit.retryAfterMs;
  }

  /** Calls `fn` and counts its result, or rejects with a `CircuitOpenError` without calling it. */
  execute<T, Fallback = never>(fn: Call<T>, options?: ExecuteOptions<Fallback>): Promise<T | Fallback> {
    // Not an async function: this path is one `then` and nothing else.
    if (options !== undefined || typeof fn !== 'function') return this.#executeWith(fn, options ?? {});
    const ticket = this.#circuit.admit();
    if (ticket === undefined) return rejectSoon(this.#circuit.refusal());
    return this.#count(ticket, start(fn, undefined), undefined);
  }

  /** Admits a call that you make yourself, and report on later. Returns `undefined` if the circuit refuses. */
  tryAcquire(): Permit | undefined {
    let ticket = this.#circuit.admit();
    if (ticket === undefined) return undefined;
    const reporter = (outcome: Outcome) => () => {
      const held = ticket;
      ticket = undefined;
      if (held !== undefined) this.#circuit.settle(held, outcome);
    };
    return { success: reporter('success'), failure: reporter('failure'), ignore: reporter('ignore') };
  }

  /** Counts a success that was seen without a permit, such as a health check's. It has no effect while open. */
  recordSuccess(): void {
    this.#circuit.record('success');
  }

  /** Counts a failure that was seen without a permit. It has no effect while open. */
  recordFailure(): void {
    this.#circuit.record('failure');
  }

  /** Closes the circuit, clears its counts and ends any forcing. */
  reset(): void {
    this.#circuit.close('reset');
  }

  /** Refuses every call until `reset()` or `forceClosed()`. */
  forceOpen(): void {
    this.#circuit.forceOpen();
  }

  /** Admits every call until `reset()` or `forceOpen()`. */
  forceClosed(): void {
    this.#circuit.close('forced', true);
  }

  /** Adds a listener like the `onStateChange` option, and returns the function that removes it. */
  onStateChange(listener: (change: StateChange) => void): () => void {
    checkValue('onStateChange', 'listener', listener, FUNCTION_RULE);
    const own = (change: StateChange) => listener(change);
    this.#circuit.listeners.add(own);
    return () => void this.#circuit.listeners.delete(own);
  }

  async #executeWith<T, Fallback>(fn: Call<T>, options: ExecuteOptions<Fallback>): Promise<T | Fallback> {
    checkValue('execute', 'fn', fn, FUNCTION_RULE);
    checkOptions('execute', options, EXECUTE_RULES);
    const { signal, timeoutMs, fallback } = options;
    if (signal?.aborted) throw signal.reason;
    const ticket = this.#circuit.admit();
    if (ticket !== undefined) return this.#count(ticket, startBounded(fn, signal, timeoutMs), signal);
    if (fallback === undefined) throw this.#circuit.refusal();
    return fallback(this.#circuit.refusal());
  }

  #count<T>(ticket: Ticket, call: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
    const circuit = this.#circuit;
    const { settings } = circuit;
    return call.then(
      (value) => {
        circuit.settle(ticket, outcomeOf(settings, { value }));
        return value;
      },
      (error) => {
        const stoppedBy = signal?.aborted && error === signal.reason ? 'cancellation' : undefined;
        circuit.settle(ticket, outcomeOf(settings, { error }, { stoppedBy }));
        throw error;
      },
    );
  }
}

function start<T>(fn: Call<T>, signal: AbortSignal | undefined): Promise<T> {
  try {
    return Promise.resolve(fn(signal));
  } catch (error) {
    return Promise.reject(error);
  }
}

function startBounded<T>(fn: Call<T>, signal: AbortSignal | undefined, timeoutMs: number | undefined): Promise<T> {
  const controller = timeoutMs === undefined ? undefined : new AbortController();
  let timer: NodeJS.Timeout | undefined;
  let stopListening: (() => void) | undefined;
  return new Promise<T>((resolve, reject) => {
    const abort = (reason: unknown) => {
      reject(reason);
      controller?.abort(reason);
    };
    if (timeoutMs !== undefined) timer = startTimer(timeoutMs, () => abort(new TimeoutError('The call', timeoutMs)));
    stopListening = signal && onAbort(signal, abort);
    start(fn, controller?.signal ?? signal).then(resolve, reject);
  }).finally(() => {
    clearTimeout(timer);
    stopListening?.();
  });
}
