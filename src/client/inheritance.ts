import { warn } from '../core/warnings.js';
import type { AnyClientOptions } from './options.js';
import { mergeHeaders, omitHeaders, privateHeaderTest } from './request/headers.js';

/** A client's merged options, less its `auth` and the default headers that may be credentials. */
export function withoutCredentials(options: AnyClientOptions): AnyClientOptions {
  const headers = mergeHeaders({}, options.headers);
  return {
    ...options,
    auth: false,
    headers: omitHeaders(headers, privateHeaderTest(headers, options.credentialHeaders ?? [])),
  };
}

const warned = new WeakSet<AnyClientOptions>();

/** Warns, once for each parent, that a derived client takes the parent's credentials to another origin. */
export function warnIfCredentialsTravel(parent: AnyClientOptions, child: AnyClientOptions): void {
  const [from, to] = [parent, child].map(({ baseUrl }) => baseUrl && new URL(baseUrl).origin);
  if (from === undefined || from === to || warned.has(parent)) return;
  const [before, after] = [mergeHeaders({}, parent.headers), mergeHeaders({}, child.headers)];
  const isPrivate = privateHeaderTest(before, parent.credentialHeaders ?? []);
  const names = Object.keys(before).filter((name) => isPrivate(name) && after[name] === before[name]);
  if (parent.auth && parent.auth === child.auth) names.unshift('auth');
  if (names.length === 0) return;
  warned.add(parent);
  warn(
    'credentials_inherited',
    `extend: the credentials for ${from} (${names.join(', ')}) will be sent to ${to} too. Set inheritCredentials to false to leave them out, or to true if you mean it.`,
  );
}
