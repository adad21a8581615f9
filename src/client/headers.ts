import { is, isObject, optionError, rule } from '../core/options.js';
import { quote } from '../core/text.js';

/** `undefined` or `null` takes a default header away. */
export type HeadersInput =
  | Readonly<Record<string, string | number | readonly string[] | null | undefined>>
  | Iterable<readonly [string, string]>;

export const HEADERS_RULE = rule(
  'an object of headers, or a Headers',
  (value) => isObject(value) || Array.isArray(value),
);

/** Names of headers and fields that tend to hold a secret. */
export const SECRET_NAME =
  /auth|cookie|token|secret|passw|pwd|session|signature|credential|jwt|key(?<!idempotency[-_]?key)(?![a-z])/i;

/** Headers that say what is wanted, and nothing of who wants it. */
const CONTENT_HEADER = /^(?:accept(?:-.+)?|content-.+|user-agent|cache-control|pragma|range|if-.+)$/;

/** Checked here, since undici's own error would look like a failure of the network. The value is never quoted. */
export function checkHeader(name: string, value: string): void {
  if (!is.headerName.test(name)) throw optionError('The client', `${quote(name, 20)} is not a valid header name.`);
  if (/[^\t\x20-\x7e\x80-\xff]/.test(value)) {
    throw optionError(
      'The client',
      `the header ${name} has a line break, or another character that a header cannot hold.`,
    );
  }
}

/** A copy of `base` with `extra` laid over it. Names are in lower case. */
export function mergeHeaders(
  base: Readonly<Record<string, string>>,
  extra: HeadersInput | undefined,
): Record<string, string> {
  const merged = { ...base };
  if (extra === undefined) return merged;
  for (const [given, value] of Symbol.iterator in extra ? extra : Object.entries(extra)) {
    const name = given.toLowerCase();
    if (value == null) {
      delete merged[name];
    } else {
      merged[name] = Array.isArray(value) ? value.join(name === 'cookie' ? '; ' : ', ') : String(value);
      checkHeader(name, merged[name]);
    }
  }
  return merged;
}

/** Any default header may be a key, whatever its name, unless it is one of the standard impersonal ones. */
export function privateHeaderTest(
  defaults: Readonly<Record<string, string>>,
  named: readonly string[],
): (name: string) => boolean {
  const own = new Set([
    ...Object.keys(defaults).filter((name) => !CONTENT_HEADER.test(name)),
    ...named.map((name) => name.toLowerCase()),
  ]);
  return (name) => own.has(name) || SECRET_NAME.test(name);
}

export function omitHeaders<T>(
  headers: Readonly<Record<string, T>>,
  unwanted: (name: string) => boolean,
): Record<string, T> {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => !unwanted(name)));
}
