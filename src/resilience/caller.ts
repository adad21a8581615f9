import { hash } from 'node:crypto';
import { is, secret } from '../core/options.js';

export const ID_RULE = secret(is.either(is.matching('a string', /^/), is.number('a number', Number.isFinite)));

/** How a store knows the caller with an id from `by`. It is hashed, since it may be long, or a secret. */
export function callerFor(id: string | number): string {
  return `id:${hash('sha256', String(id), 'base64url')}`;
}
