import type { IncomingMessage, ServerResponse } from 'node:http';
import { type MediaType, parseMediaType } from '../../codec/media-type.js';
import { GatepackError } from '../../core/errors.js';
import { PROBLEM_TYPE, toGatepackError } from '../../core/problem.js';
import { type ErrorListener, report } from '../../core/report.js';
import { printable } from '../../core/text.js';
import type { OperationSpec } from '../../openapi/operation.js';
import { problemText, setErrorHead } from '../http/refusal.js';
import { applyHead, chunkOf } from '../http/write-arguments.js';
import { stateOf } from '../state.js';

/** A larger answer is sent unchecked, so that a long stream is not held in memory. */
const MAX_HELD_BYTES = 16 * 1024 * 1024;

/** Holds a JSON answer back until it is whole, and checks it against the document. Other answers go straight through. */
export function checkResponse(
  req: IncomingMessage,
  res: ServerResponse,
  operation: OperationSpec,
  rejects: boolean,
  onError: ErrorListener | undefined,
): void {
  const { writeHead, write, end } = res;
  const chunks: Buffer[] = [];
  let size = 0;
  let released = false;

  /** The answer's type, for as long as it is to be held. */
  const heldType = (): MediaType | undefined => {
    const type = released ? undefined : parseMediaType(`${res.getHeader('Content-Type')}`);
    const { refused, thrown, abortReason } = stateOf(req);
    const isOwnProblem = type?.essence === 'application/problem+json' && (refused || thrown || abortReason);
    if (type?.isJson && !isOwnProblem && !res.hasHeader('Content-Encoding') && size <= MAX_HELD_BYTES) return type;
    released = true;
    for (const chunk of chunks.splice(0)) Reflect.apply(write, res, [chunk]);
    return undefined;
  };

  res.writeHead = (...args: unknown[]) => {
    if (released) return Reflect.apply(writeHead, res, args);
    applyHead(res, args);
    return heldType() ? res : Reflect.apply(writeHead, res, [res.statusCode]);
  };
  res.write = (...args: unknown[]) => {
    if (!heldType()) return Reflect.apply(write, res, args);
    const { bytes, callback } = chunkOf(args);
    chunks.push(bytes);
    size += bytes.length;
    if (callback) process.nextTick(callback);
    return true;
  };
  res.end = (...args: unknown[]) => {
    const type = heldType();
    if (!type) return Reflect.apply(end, res, args);
    released = true;
    const { bytes, callback } = chunkOf(args);
    const body = Buffer.concat([...chunks.splice(0), bytes]);
    const error = body.length === 0 ? undefined : departure(operation, res.statusCode, type, body);
    if (error) report(error, onError);
    if (!error || !rejects) return Reflect.apply(end, res, [body, callback]);
    setErrorHead(req, res, error);
    // Not through `res.end`: the middlewares that have wrapped it have seen their one call.
    res.setHeader('Content-Type', PROBLEM_TYPE);
    return Reflect.apply(end, res, [problemText(error), callback]);
  };
}

function departure(operation: OperationSpec, status: number, type: MediaType, body: Buffer): GatepackError | undefined {
  try {
    const faults = operation.responseFaults(status, type, body).slice(0, 10);
    if (faults.length === 0) return undefined;
    const list = faults.map(({ pointer, detail }) => `body${pointer} ${detail}`).join('; ');
    const message = printable(`The ${status} answer of ${operation.id} does not match the document: ${list}.`);
    return new GatepackError('response_invalid', message, { status: 500 });
  } catch (brokenSchema) {
    return toGatepackError(brokenSchema);
  }
}
