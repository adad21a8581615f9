import { queryText } from '../../codec/form.js';
import { PathError } from '../../core/errors.js';
import type { Binding, Verdict } from '../binding.js';
import { ANSWERED } from './refusal.js';
import { isMisleading } from './target.js';

export function unknownPath(): PathError {
  return new PathError('path_not_found', 'This API has no such path.');
}

export function wrongMethod(allowed: readonly string[]): PathError {
  const list = allowed.join(', ');
  return new PathError('method_not_allowed', `This path takes only ${list}.`, { Allow: list });
}

export const PRIVATE = { 'Cache-Control': 'no-store', 'X-Content-Type-Options': 'nosniff' };

export function sendJson<R>(binding: Binding<R>, request: R, value: unknown, status = 200): Verdict {
  binding.send(request, {
    status,
    headers: { ...PRIVATE, 'Content-Type': 'application/json' },
    body: JSON.stringify(value),
  });
  return ANSWERED;
}

/** The rest of a request's path, with no slash at its end, if it is under `base`. */
export function pathUnder<R>(binding: Binding<R>, request: R, base: string): string | undefined {
  const [start, path] = [base, binding.path(request)].map((text) => text.replace(/\/$/, '')) as [string, string];
  return `${path}/`.startsWith(`${start}/`) && !isMisleading(binding.req(request))
    ? path.slice(start.length)
    : undefined;
}

export function queryOf<R>(binding: Binding<R>, request: R): URLSearchParams {
  return new URLSearchParams(queryText(binding.req(request).url ?? ''));
}
