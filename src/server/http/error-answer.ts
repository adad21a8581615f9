import type { IncomingMessage, ServerResponse } from 'node:http';
import type { GatepackError } from '../../core/errors.js';
import { PROBLEM_TYPE, toProblem } from '../../core/problem.js';

/** They describe an answer that a handler began, and would make ours unreadable or cached. */
const STALE_HEADERS =
  /^(?:content-(?:type|length|encoding|disposition|range)|transfer-encoding|etag|last-modified|expires)$/;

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

/** Sets the headers of a problem document, and gives its text. */
export function prepareProblem(res: ServerResponse, error: GatepackError): string {
  const text = problemText(error);
  res.setHeader('Content-Type', PROBLEM_TYPE);
  res.setHeader('Content-Length', Buffer.byteLength(text));
  return text;
}

export function endWithProblem(res: ServerResponse, error: GatepackError): void {
  res.end(prepareProblem(res, error));
}
