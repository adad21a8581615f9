import { hash } from 'node:crypto';
import { isIPv6 } from 'node:net';
import type { Tenant } from '../core/context.js';
import { checkValue, is, secret } from '../core/options.js';
import type { Binding } from './binding.js';
import { stateOf } from './state.js';

/** Whose requests count together. One with no tenant, or for which the function has no id, counts by its address. */
export type By<R> = 'company' | 'key' | ((request: R) => string | number | null | undefined);

export const BY_RULE = is.either(is.oneOf('company', 'key'), is.function);

const ID_RULE = secret(is.either(is.matching('a string', /^/), is.number('a number', Number.isFinite)));

export function callerIdReader<R>(owner: string, binding: Binding<R>, by: By<R> = 'company'): (request: R) => string {
  const byAddress = (request: R) => `ip:${networkOf(binding.ip(request) ?? '')}`;
  if (typeof by !== 'function') {
    return (request) => {
      const { tenant } = stateOf(binding.req(request));
      return tenant === undefined ? byAddress(request) : idOf(tenant, by);
    };
  }
  return (request) => {
    const id = by(request) ?? undefined;
    checkValue(owner, 'the result of by', id, ID_RULE);
    // Hashed, since it may be long, or a secret, and goes into a store's keys.
    return id === undefined ? byAddress(request) : `id:${hash('sha256', String(id), 'base64url')}`;
  };
}

function idOf({ companyId, apiKeyId, subject }: Tenant, by: 'company' | 'key'): string {
  if (by === 'company' || (apiKeyId ?? subject) === undefined) return `company:${companyId}`;
  // Ids of keys and subjects need only be unique within a company.
  return `${apiKeyId === undefined ? 'subject' : 'key'}:${companyId.length}:${companyId}:${apiKeyId ?? subject}`;
}

/** One IPv6 client commonly has a whole /64 to choose from. */
function networkOf(address: string): string {
  if (!isIPv6(address) || address.includes('.')) return address.replace(/^::ffff:/i, '').slice(0, 64);
  const [head = [], tail = []] = address.split('::').map((half) => half.split(':').filter(Boolean));
  const groups = [...head, ...Array<string>(8 - head.length - tail.length).fill('0'), ...tail];
  return groups
    .slice(0, 4)
    .map((group) => Number.parseInt(group, 16).toString(16))
    .join(':');
}
