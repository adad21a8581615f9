import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest } from 'node:http2';
import type { Socket } from 'node:net';
import { Stream } from 'node:stream';
import { ClientGoneError } from '../../core/errors.js';
import { type AnswerWatcher, type RequestState, stateOf } from '../state.js';

/** The stream behind a request that came through Node's HTTP/2 compatibility API. */
export function http2Stream(req: IncomingMessage): Http2ServerRequest['stream'] | undefined {
  return req.httpVersionMajor === 2 ? (req as unknown as Http2ServerRequest).stream : undefined;
}

/** Whether the response has been sent, or can no longer reach the client. */
export function isFinished(req: IncomingMessage, res: ServerResponse): boolean {
  return res.destroyed || req.socket.destroyed || (res.writableEnded && res.writableFinished);
}

/** Calls back just before a response's head is written. Node has no event for that. */
export function onHead(res: ServerResponse, callback: (status: number) => void): void {
  const { writeHead } = res;
  // Named first, as all closures of a request should be. V8 puts a function that is written straight into an assignment
  // to a field in its old generation, where it would keep the whole request alive until the next full collection.
  function hooked(this: ServerResponse, ...args: Parameters<typeof writeHead>) {
    callback(args[0]);
    return writeHead.apply(this, args);
  }
  res.writeHead = hooked as typeof writeHead;
}

/** Calls back when a response that is not yet finished has been sent, or its client has left. It may call twice. */
export function onFinished(req: IncomingMessage, res: ServerResponse, callback: () => void): void {
  // Lambda's adapters have no connection, so they emit `finish` and never `close`.
  res.on('finish', callback);
  res.on('close', callback);
  if (isMock(res)) afterEnd(res, callback);
  // A pipelined response that is waiting its turn has no socket, and gets no event if the client leaves.
  if (res.socket !== null) return;
  const waiting = pipelined(req.socket).add(callback);
  res.on('close', () => waiting.delete(callback));
}

/**
 * Tells a watcher, once, that the answer has begun or the client has left. However many watch a request, they share one
 * hook and one listener, which is most of what watching costs.
 */
export function watchAnswer(req: IncomingMessage, res: ServerResponse, watcher: AnswerWatcher): void {
  const state = stateOf(req);
  if (state.watchers !== undefined) {
    state.watchers.push(watcher);
    return;
  }
  state.watchers = [watcher];
  const tell = (status: number | undefined) => {
    const { watchers = [] } = state;
    state.watchers = undefined;
    for (const each of watchers) status === undefined ? each.left() : each.answered(status);
  };
  // A mock response ends without calling `writeHead`.
  const ended = () => tell(res.headersSent ? res.statusCode : undefined);
  onHead(res, tell);
  if (res.socket && !isMock(res)) res.on('close', ended);
  else onFinished(req, res, ended);
}

/** Calls back once with the status of the answer: before its head is written or, on a mock, when it has ended. */
export function onStatus(req: IncomingMessage, res: ServerResponse, callback: (status: number) => void): void {
  let known = false;
  const once = (status: number) => {
    if (known) return;
    known = true;
    callback(status);
  };
  onHead(res, once);
  if (isMock(res)) onFinished(req, res, () => once(res.statusCode));
}

function isMock(res: object): boolean {
  return !(res instanceof Stream);
}

/** A response from node-mocks-http may emit no events at all. */
function afterEnd(res: ServerResponse, callback: () => void): void {
  const { end } = res;
  res.end = ((...args: Parameters<typeof end>) => {
    end.apply(res, args);
    callback();
    return res;
  }) as typeof end;
}

const pipelines = new WeakMap<Socket, Set<() => void>>();

function pipelined(socket: Socket): Set<() => void> {
  const known = pipelines.get(socket);
  if (known !== undefined) return known;
  const waiting = new Set<() => void>();
  pipelines.set(socket, waiting);
  socket.once('close', () => {
    for (const callback of waiting) callback();
  });
  return waiting;
}

/** The request's signal, made when it is first asked for. */
export function signalOf(req: IncomingMessage, res: ServerResponse): AbortSignal {
  const state = stateOf(req);
  if (state.controller !== undefined) return state.controller.signal;
  state.controller = new AbortController();
  const abortIfUnanswered = () => res.writableEnded || abort(state, new ClientGoneError());
  if (state.abortReason !== undefined) state.controller.abort(state.abortReason);
  else if (isFinished(req, res)) abortIfUnanswered();
  else onFinished(req, res, abortIfUnanswered);
  return state.controller.signal;
}

export function abort(state: RequestState, reason: Error): void {
  state.abortReason ??= reason;
  state.controller?.abort(state.abortReason);
}
