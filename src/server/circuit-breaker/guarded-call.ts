import type { IncomingMessage, ServerResponse } from 'node:http';
import { startTimer } from '../../core/async.js';
import { CallbackError, type GatepackError, TimeoutError } from '../../core/errors.js';
import type { Outcome } from '../../core/events.js';
import { toGatepackError } from '../../core/problem.js';
import { report } from '../../core/report.js';
import type { Circuit, Ticket } from '../../resilience/breaker/circuit.js';
import { type FallbackReason, reportCovered } from '../../resilience/breaker/fallback.js';
import { isTimeout, outcomeOf } from '../../resilience/breaker/outcome.js';
import { sendProblemInstead } from '../http/app-answer.js';
import { takeOver } from '../http/late-writes.js';
import { abort, watchAnswer } from '../http/lifecycle.js';
import { beginError, endWithProblem } from '../http/refusal.js';
import { type RequestState, stateOf } from '../state.js';

export interface GuardSettings {
  readonly timeoutMs: number;
  readonly isFailure: (status: number) => boolean;
  readonly fallbackOn: readonly FallbackReason[];
  /** Circuits that the handler calls through as well. The route leaves their probes to it, or none would get out. */
  readonly nested: WeakSet<Circuit>;
}

/** Runs the app's fallback on a response that has been taken from the handler. `error` gives its status and headers. */
export type SendFallback = (res: ServerResponse, error: GatepackError, thrown: unknown) => Promise<unknown>;

/** An admitted request. The first of its head, its timeout and its client's leaving settles it. */
export class GuardedCall {
  /** Called when the guard has timed the request out, and has answered it. */
  onTimeout: (() => void) | undefined;
  /** The binding sets this if the guard has a fallback. */
  sendFallback: SendFallback | undefined;
  timedOut = false;
  readonly state: RequestState;
  readonly #req: IncomingMessage;
  readonly #res: ServerResponse;
  readonly #circuit: Circuit;
  readonly #settings: GuardSettings;
  readonly #timer: NodeJS.Timeout | undefined;
  #ticket: Ticket | undefined;

  constructor(req: IncomingMessage, res: ServerResponse, circuit: Circuit, ticket: Ticket, settings: GuardSettings) {
    const { timeoutMs } = settings;
    this.state = stateOf(req);
    this.#req = req;
    this.#res = res;
    this.#circuit = circuit;
    this.#ticket = ticket;
    this.#settings = settings;
    if (res.headersSent) {
      // A head that is out already says nothing about the rest of the route.
      this.#settle('ignore');
      return;
    }
    this.#timer = startTimer(timeoutMs, () => this.#timeOut())?.unref();
    if (timeoutMs !== Infinity) this.state.deadline = Math.min(this.state.deadline ?? Infinity, Date.now() + timeoutMs);
    watchAnswer(req, res, this);
  }

  answered(status: number): void {
    if (this.#ticket === undefined) return;
    // A stream, or work that follows the answer, is no longer on the clock.
    if (this.state.abortReason === undefined) this.state.deadline = undefined;
    this.#settle(this.#outcomeOf(status));
  }

  /** Whether the fallback is to answer what the route threw. If so, the request has been counted by now. */
  fallsBackOn(thrown: unknown): boolean {
    const { fallbackOn } = this.#settings;
    const coversTimeout = fallbackOn.includes('timeout') && isTimeout(thrown);
    if (this.#ticket === undefined || !(coversTimeout || fallbackOn.includes('error'))) return false;
    const outcome = this.#outcomeOf(toGatepackError(thrown).status);
    if (!coversTimeout && outcome !== 'failure') return false;
    this.#settle(outcome);
    this.state.deadline = undefined;
    return true;
  }

  /** Takes the response from the handler, and lets the fallback answer on it. It never rejects. */
  async answerWithFallback(thrown: unknown): Promise<void> {
    const error = toGatepackError(thrown);
    const res = this.#takeOver(error);
    if (res === undefined) return;
    // The route's time may be over, but the calls that the fallback makes need some.
    this.state.deadline = undefined;
    this.state.thrown ??= { error: thrown };
    try {
      await this.sendFallback?.(res, error, thrown);
    } catch (cause) {
      report(new CallbackError('The circuitBreaker option fallback', cause));
      sendProblemInstead(this.#req, res, error);
    }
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

  left(): void {
    if (this.#ticket === undefined) return;
    const outcome = outcomeOf(this.#circuit.settings, undefined, { stoppedBy: 'cancellation' });
    // A client that gave up on a slow answer has shown what the timeout would have.
    this.#settleUnanswered(this.#circuit.isSlow(this.#ticket) ? 'failure' : outcome);
  }

  #timeOut(): void {
    this.timedOut = true;
    this.#settleUnanswered(outcomeOf(this.#circuit.settings, undefined, { stoppedBy: 'deadline' }));
    const error = new TimeoutError('The route', this.#settings.timeoutMs);
    const covered = this.#settings.fallbackOn.includes('timeout');
    if (covered) {
      reportCovered(error, 'The route');
      void this.answerWithFallback(error).then(() => this.onTimeout?.());
    } else {
      const res = this.#takeOver(error);
      if (res !== undefined) endWithProblem(res, error);
    }
    abort(this.state, error);
    if (!covered) this.onTimeout?.();
  }

  // The connection is closed afterwards: Express destroys it when an error follows an answer, whoever is using it then.
  #takeOver(error: GatepackError): ServerResponse | undefined {
    const late = this.timedOut ? this.state.answerKeeper?.timedOut() : undefined;
    return beginError(this.#req, this.#res, error, true) ? takeOver(this.#res, late) : undefined;
  }

  // Time spent on an upload is the client's. If it counted, any caller could open the circuit.
  #settleUnanswered(outcome: Outcome): void {
    const uploading = this.state.uploading || (!this.#req.complete && this.#req.readableFlowing === true);
    this.#settle(uploading ? 'ignore' : outcome);
  }

  #settle(outcome: Outcome): void {
    const ticket = this.#ticket;
    this.#ticket = undefined;
    clearTimeout(this.#timer);
    if (ticket !== undefined) this.#circuit.settle(ticket, outcome);
  }
}
