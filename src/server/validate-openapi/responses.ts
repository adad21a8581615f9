import { type MediaType, parseMediaType } from '../../codec/media-type.js';
import { GatepackError } from '../../core/errors.js';
import { PROBLEM_TYPE, toGatepackError } from '../../core/problem.js';
import { type ErrorListener, report } from '../../core/report.js';
import { printable } from '../../core/text.js';
import type { OperationSpec } from '../../openapi/operation.js';
import type { Head, Reviewer } from '../observer/phases.js';

/** Checks a JSON answer against the document. Other answers go straight through. */
export function responseReviewer(
  operation: OperationSpec,
  rejects: boolean,
  onError: ErrorListener | undefined,
): Reviewer {
  const typeOf = ({ headers }: Head) => parseMediaType(`${headers['content-type']}`);
  return {
    // So that a long stream is not held in memory.
    maxBytes: 16 * 1024 * 1024,
    wants(head, isOurs) {
      const type = typeOf(head);
      const isOwnProblem = isOurs && type?.essence === PROBLEM_TYPE;
      return type?.isJson === true && !isOwnProblem && head.headers['content-encoding'] === undefined;
    },
    review(head, body) {
      const error = body.length === 0 ? undefined : departure(operation, head.status, typeOf(head) as MediaType, body);
      if (error) report(error, onError);
      return rejects ? error : undefined;
    },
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
