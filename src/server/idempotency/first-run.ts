import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { CallbackError } from '../../core/errors.js';
import { PROBLEM_TYPE, toGatepackError } from '../../core/problem.js';
import { report } from '../../core/report.js';
import type { Lease } from '../../resilience/idempotency/lease.js';
import { holdEnd } from '../http/hold-end.js';
import { isFinished } from '../http/lifecycle.js';
import { problemText } from '../http/refusal.js';
import { type AnswerKeeper, type RequestState, stateOf } from '../state.js';
import { type Answer, encodeAnswer } from './answer.js';
import { detachedCopyOf, Recorder } from './recorder.js';

export interface KeepRules {
  readonly maxResponseBytes: number;
  keep(status: number): boolean;
}

/** How long the app's error handlers get to write an answer for a client that has left. */
const ERROR_HANDLER_MS = 100;

/** The request that holds an idempotency key. It stores the handler's answer, even one that comes too late to be sent. */
export class FirstRun implements AnswerKeeper {
  /** Koa's binding sets these two, since a Koa handler leaves its answer on the context and writes nothing. */
  onTimeout: ((late: ServerResponse) => void) | undefined;
  onLateReturn: (() => void) | undefined;
  readonly #req: IncomingMessage;
  readonly #res: ServerResponse;
  readonly #state: RequestState;
  readonly #lease: Lease;
  readonly #rules: KeepRules;
  readonly #earlierHeaders: OutgoingHttpHeaders;
  #recorder: Recorder;
  #late: ServerResponse | undefined;
  #storing: Promise<void> | undefined;

  constructor(req: IncomingMessage, res: ServerResponse, lease: Lease, rules: KeepRules) {
    this.#req = req;
    this.#res = res;
    this.#state = stateOf(req);
    this.#lease = lease;
    this.#rules = rules;
    this.#earlierHeaders = res.getHeaders();
    holdEnd(res, () => this.#storing);
    this.#recorder = this.#record(res);
  }

  get hasTimedOut(): boolean {
    return this.#late !== undefined;
  }

  /** Ends the run with this answer, unless it has ended. It resolves once the store has been told. */
  finish(answer: Answer): Promise<void> {
    this.#storing ??= this.#store(answer);
    return this.#storing;
  }

  /** Ends the run with an answer that cannot be replayed. */
  breakOff(): void {
    this.#recorder.breakOff();
  }

  refused(): void {
    this.#storing ??= this.#lease.free();
  }

  /** The app's error handlers turn the error into an answer, which is recorded. With no client, they may write none. */
  threw(thrown: unknown): void {
    const { abortReason } = this.#state;
    if (this.#recorder.hasBegun) this.breakOff();
    // A handler that stopped because its signal told it to has no result, and the retry is to finish the work.
    else if (abortReason !== undefined && (thrown === abortReason || Object(thrown).cause === abortReason))
      this.refused();
    else if (this.#isUnheard()) setTimeout(() => this.finishWithError(thrown), ERROR_HANDLER_MS).unref();
  }

  finishWithError(thrown: unknown): void {
    const error = toGatepackError(thrown);
    void this.finish({
      status: error.status,
      headers: { 'content-type': PROBLEM_TYPE },
      body: Buffer.from(problemText(error)),
    });
  }

  timedOut(): ServerResponse {
    if (this.#late === undefined) {
      this.#late = detachedCopyOf(this.#res);
      this.#recorder = this.#record(this.#late);
      this.onTimeout?.(this.#late);
    }
    return this.#late;
  }

  returnedLate(): void {
    this.onLateReturn?.();
  }

  #record(res: ServerResponse): Recorder {
    const isUnheard = () => (res === this.#late ? true : isFinished(this.#req, res));
    // After a timeout, what is written to the real response is the guard's answer, and not the handler's.
    const recorder = new Recorder(
      res,
      this.#rules.maxResponseBytes,
      isUnheard,
      (answer) => recorder === this.#recorder && this.finish(answer),
    );
    recorder.followStreams(this.#res, isUnheard);
    return recorder;
  }

  #isUnheard(): boolean {
    return this.hasTimedOut || isFinished(this.#req, this.#res);
  }

  async #store(answer: Answer): Promise<void> {
    if (!this.#isFinal(answer.status)) return this.#lease.free();
    const { answerHasSecret, requestId, reservations = [] } = this.#state;
    // The 504 was given back, but a retry will get this answer, and must not get it for free.
    if (this.hasTimedOut) for (const reservation of reservations) reservation.answeredLate(answer.status);
    const headers = Object.fromEntries(Object.entries(answer.headers).filter(([, value]) => value !== requestId));
    const text = answerHasSecret
      ? ''
      : await encodeAnswer({ ...answer, headers }, this.#earlierHeaders, this.#rules.maxResponseBytes);
    return this.#lease.keep(text);
  }

  #isFinal(status: number): boolean {
    try {
      return this.#rules.keep(status) !== false;
    } catch (cause) {
      report(new CallbackError('The idempotency option keep', cause));
      return true;
    }
  }
}
