import type { IncomingMessage, ServerResponse } from 'node:http';
import { ClientGoneError, GatepackError, LimitError } from '../../core/errors.js';
import { events } from '../../core/events.js';
import { PROBLEM_TYPE, toProblem } from '../../core/problem.js';
import type { Verdict } from '../binding.js';
import { stateOf } from '../state.js';
import { discardBody } from './discard.js';
import { isTakenOver } from './late-writes.js';
import { isFinished } from './lifecycle.js';

/** They describe an answer that a handler began, and would make ours unreadable or cached. */
const STALE_HEADERS =
  /^(?:content-(?:type|length|encoding|disposition|range)|transfer-encoding|etag|last-modified|expires)$/;

/** nginx's status for a client that left. Only access logs see it. */
const CLIENT_GONE = 499;

/** The verdict for a request that one of the app's own middlewares has answered. */
export const ANSWERED = new GatepackError('answered', 'The request has been answered.', { status: 400, trace: false });

/** Marks the request as refused by the pack, then does as {@link beginError}. */
export function beginRefusal(req: IncomingMessage, res: ServerResponse, error: GatepackError): boolean {
  if (error === ANSWERED) return false;
  const state = stateOf(req);
  state.refused = true;
  // A request that one limit refuses must not use up the others.
  if (error instanceof LimitError) for (const charge of state.charges ?? []) charge.giveBack();
  for (const reservation of state.reservations ?? []) reservation.refused(error);
  state.answerKeeper?.refused();
  // Too late for a status. Nothing else would end this answer, and it must not pass for a whole one.
  if (res.headersSent && !res.writableEnded) res.destroy();
  return beginError(req, res, error);
}

/** Sets an error's status and headers. Returns false if there is nobody left to answer, or they have an answer. */
export function beginError(
  req: IncomingMessage,
  res: ServerResponse,
  error: GatepackError,
  mustClose = error.status === 408,
): boolean {
  if (res.headersSent || isTakenOver(res)) return false;
  if (error instanceof ClientGoneError && isFinished(req, res)) {
    res.statusCode = CLIENT_GONE;
    return false;
  }
  if (events.hasSubscribers)
    events.publish({ type: 'refusal', code: error.code, status: error.status, tenant: stateOf(req).tenant });
  setErrorHead(req, res, error);
  discardBody(req, res, mustClose);
  return true;
}

export function setErrorHead(req: IncomingMessage, res: ServerResponse, error: GatepackError): void {
  // Only if present: Node takes the removal of a framing header as an order not to add it.
  for (const name of res.getHeaderNames()) {
    if (STALE_HEADERS.test(name)) res.removeHeader(name);
    else if (name === 'cache-control') res.setHeader('Cache-Control', 'no-store');
  }
  for (const [name, value] of Object.entries(error.headers)) res.setHeader(name, value);
  res.statusCode = error.status;
  // Koa keeps a reason phrase of its own there.
  if (req.httpVersionMajor < 2) res.statusMessage = '';
}

export function problemText(error: GatepackError): string {
  return JSON.stringify(toProblem(error));
}

export function endWithProblem(res: ServerResponse, error: GatepackError): void {
  const text = problemText(error);
  res.setHeader('Content-Type', PROBLEM_TYPE);
  res.setHeader('Content-Length', Buffer.byteLength(text));
  res.end(text);
}

/** A verdict that took time. If the caller has had a 504 meanwhile, the handler must not start. */
export function refuseIfAborted(req: IncomingMessage, verdict: Verdict): Verdict {
  return verdict ?? (stateOf(req).abortReason && new ClientGoneError());
}
