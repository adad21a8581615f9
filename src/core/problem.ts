import { STATUS_CODES } from 'node:http';
import { type GatepackError, InputError, type Place, SchemaError, type SchemaFault } from './errors.js';

export const PROBLEM_TYPE = 'application/problem+json';

/** An RFC 9457 problem document. */
export interface Problem extends Place {
  type: 'about:blank';
  title: string;
  status: number;
  code: string;
  detail?: string;
  errors?: readonly SchemaFault[];
}

/** What a caller may know of an error. Useful in an `onReject` that adds to the usual body. */
export function toProblem(error: GatepackError): Problem {
  const { status, code, detail } = error;
  const problem: Problem = { type: 'about:blank', title: STATUS_CODES[status] ?? 'Error', status, code, detail };
  if (error instanceof SchemaError) problem.errors = error.errors;
  if (error instanceof InputError) Object.assign(problem, error.place);
  return problem;
}
