import type { IncomingMessage, ServerResponse } from 'node:http';
import { startTimer } from '../../core/async.js';
import { CallbackError, ClientGoneError, type GatepackError, TimeoutError } from '../../core/errors.js';
import type { Outcome } from '../../core/events.js';
import { checkOptions, checkValue, is, required } from '../../core/options.js';
import { report } from '../../core/report.js';
import type { CircuitBreaker } from '../../resilience/breaker/breaker.js';
import type { Circuit, Ticket } from '../../resilience/breaker/circuit.js';
import { outcomeOf } from '../../resilience/breaker/outcome.js';
import { BREAKER_RULE } from '../../resilience/breaker/registry.js';
import type { Binding } from '../binding.js';
import { takeOver } from '../http/late-writes.js';
import { abort, isFinished, onFinished, onHead } from '../http/lifecycle.js';
import { beginError, endWithProblem } from '../http/refusal.js';
import { type RequestState, stateOf } from '../state.js';

export interface GuardOptions<Handler> {
  /** Answers while the circuit is open. The 503 and its headers are already set, and it may change them. */
  fallback?: Handler;
  /**
   * How long the rest of the route has to begin its answer before the caller gets a 504.
   * @default 30_000
   */
  timeoutMs?: number;
  /** @default (status) => status >= 500 */
  isFailure?: (status: number) => boolean;
}

export type BreakerSource<R> = CircuitBreaker | ((request: R) => CircuitBreaker);

interface GuardSettings extends Required<Omit<GuardOptions<never>, 'fallback'>> {
  /** Circuits that the handler calls through as well. The route leaves their probes to it, or none would get out. */
  readonly nested: WeakSet<Circuit>;
}

const REQUIRED_BREAKER_RULE = required(BREAKER_RULE);

/** Makes the step that admits a request, and watches it from then on, or else returns the refusal. */
export function routeGuard<R>(
  binding: Binding<R>,
  source: BreakerSource<R>,
  options: GuardOptions<unknown>,
): (request: R) => GuardedCall | GatepackError {
  checkValue('circuitBreaker', 'the first argument', source, required(is.either(BREAKER_RULE, is.function)));
  checkOptions('circuitBreaker', options, { fallback: is.function, timeoutMs: is.timeout, isFailure: is.function });
  const settings = {
    timeoutMs: options.timeoutMs ?? 30_000,
    isFailure: options.isFailure ?? ((status) => status >= 500),
    nested: new WeakSet(),
  } satisfies GuardSettings;

  return (request) => {
    const req = binding.req(request);
    const res = binding.res(request);
    // Its last event is past, so nothing would give the permit back.
    if (isFinished(req, res) || res.writableEnded) return new ClientGoneError();
    const breaker = typeof source === 'function' ? source(request) : source;
    if (breaker !== source) checkValue('circuitBreaker', "the function's result", breaker, REQUIRED_BREAKER_RULE);
    const circuit = breaker.circuit;
    const { phase } = circuit;
    const ticket =
      phase.state === 'half-open' && settings.nested.has(circuit)
        ? { phase, startedAt: undefined }
        : circuit.admit(true);
    if (ticket === undefined) return circuit.refusal();
    return new GuardedCall(req, res, circuit, ticket, settings);
  };
}

/** An admitted request. The first of its head, its timeout and its client's leaving settles it. */
export class GuardedCall {
  /** Called after the 504 has been sent. */
  onTimeout: (() => void) | undefined;
  readonly state: RequestState;
  readonly #circuit: Circuit;
  readonly #settings: GuardSettings;
  readonly #timer: NodeJS.Timeout | undefined;
  #ticket: Ticket | undefined;

  constructor(req: IncomingMessage, res: ServerResponse, circuit: Circuit, ticket: Ticket, settings: GuardSettings) {
    const { timeoutMs } = settings;
    this.state = stateOf(req);
    this.#circuit = circuit;
    this.#ticket = ticket;
    this.#settings = settings;
    if (res.headersSent) {
      // A head that is out already says nothing about the rest of the route.
      this.#settle('ignore');
      return;
    }
    this.#timer = startTimer(timeoutMs, () => this.#timeOut(req, res))?.unref();
    if (timeoutMs !== Infinity) this.state.deadline = Math.min(this.state.deadline ?? Infinity, Date.now() + timeoutMs);
    onHead(res, (status) => this.answered(status));
    // A mock response ends without calling `writeHead`.
    onFinished(req, res, () => (res.headersSent ? this.answered(res.statusCode) : this.#left(req)));
  }

  answered(status: number): void {
    if (this.#ticket === undefined) return;
    // A stream, or work that follows the answer, is no longer on the clock.
    if (this.state.abortReason === undefined) this.state.deadline = undefined;
    this.#settle(this.#outcomeOf(status));
  }

  #outcomeOf(status: number): Outcome {
    const { refused, thrown, uploading } = this.state;
    if (refused || uploading) return 'ignore';
    if (thrown === undefined) return this.#outcomeOfStatus(status);
    if (this.#circuit.lackedProbeFor(thrown.error)) this.#settings.nested.add(this.#circuit);
    const isCallersFault = status >= 400 && status < 500;
    const otherwise = isCallersFault ? this.#outcomeOfStatus(status) : 'failure';
    return outcomeOf(this.#circuit.settings, thrown, { otherwise });
  }

  #outcomeOfStatus(status: number): Outcome {
    try {
      return this.#settings.isFailure(status) ? 'failure' : 'success';
    } catch (cause) {
      report(new CallbackError('The circuitBreaker option isFailure', cause));
      return 'ignore';
    }
  }

  #left(req: IncomingMessage): void {
    if (this.#ticket === undefined) return;
    const outcome = outcomeOf(this.#circuit.settings, undefined, { stoppedBy: 'cancellation' });
    // A client that gave up on a slow answer has shown what the timeout would have.
    this.#settleUnanswered(req, this.#circuit.isSlow(this.#ticket) ? 'failure' : outcome);
  }

  #timeOut(req: IncomingMessage, res: ServerResponse): void {
    this.#settleUnanswered(req, outcomeOf(this.#circuit.settings, undefined, { stoppedBy: 'deadline' }));
    const error = new TimeoutError('The route', this.#settings.timeoutMs);
    // The connection is closed: Express destroys it if the handler fails later, whoever is using it by then.
    if (beginError(req, res, error, true)) endWithProblem(takeOver(res), error);
    abort(this.state, error);
    this.onTimeout?.();
  }

  // Time spent on an upload is the client's. If it counted, any caller could open the circuit.
  #settleUnanswered(req: IncomingMessage, outcome: Outcome): void {
    const uploading = this.state.uploading || (!req.complete && req.readableFlowing === true);
    this.#settle(uploading ? 'ignore' : outcome);
  }

  #settle(outcome: Outcome): void {
    const ticket = this.#ticket;
    this.#ticket = undefined;
    clearTimeout(this.#timer);
    if (ticket !== undefined) this.#circuit.settle(ticket, outcome);
  }
}
