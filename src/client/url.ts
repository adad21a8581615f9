import { is, optionError } from '../core/options.js';
import { quote } from '../core/text.js';

type QueryValue = string | number | boolean | bigint | Date | null | undefined;

/** An array repeats its name. `undefined` and `null` are left out. */
export type Query = Readonly<Record<string, QueryValue | readonly QueryValue[]>> | URLSearchParams;

export const URL_RULE = is.either(is.text, is.withMethods('a URL', 'toJSON'));

const ABSOLUTE = /^\s*[a-z][a-z\d+.-]*:\/\//i;

// No message quotes a URL, since its query or its user part may hold a secret.
export function parseUrl(name: string, text: string | URL, base?: URL): URL {
  const url = URL.parse(text as string, base?.href);
  if (url === null || (url.protocol !== 'http:' && url.protocol !== 'https:')) {
    throw optionError('The client', `${name} must be a whole http or https URL.`);
  }
  if (url.username !== '' || url.password !== '')
    throw optionError('The client', `${name} has a user name or password. Use auth.basic.`);
  return url;
}

export type Resolve = (path: string | URL, query: Query | undefined, anyOrigin: boolean) => URL;

/** Makes the step from a call's path to its URL. A path goes under the base URL's own, and cannot leave it. */
export function urlResolver(baseUrl: URL | undefined): Resolve {
  if (baseUrl === undefined) return (path, query) => withQuery(parseUrl('without a baseUrl, the path', path), query);
  const { origin, pathname, search, searchParams } = baseUrl;
  const root = pathname.endsWith('/') ? pathname : `${pathname}/`;

  return (path, query, anyOrigin) => {
    let url: URL;
    if (typeof path !== 'string' || ABSOLUTE.test(path)) {
      url = parseUrl('the path', path);
      if (url.origin !== origin && anyOrigin) return url;
      if (url.origin !== origin)
        throw optionError('The client', `the path leads away from ${origin}. Use another client for another origin.`);
    } else if (path === '' || path.startsWith('?')) {
      url = new URL(origin + pathname + path);
    } else {
      url = new URL(origin + root + (path.startsWith('/') ? path.slice(1) : path));
      if (!url.pathname.startsWith(root))
        throw optionError('The client', 'the path climbs out of baseUrl. Encode its parts with encodeURIComponent.');
    }
    withQuery(url, query);
    if (search !== '')
      withQuery(url, new URLSearchParams([...searchParams].filter(([name]) => !url.searchParams.has(name))));
    return url;
  };
}

/** Adds to the query, and leaves what is there as it was written. */
function withQuery(url: URL, query: Query | undefined): URL {
  const text = query === undefined ? '' : encodeFields('query', query);
  if (text !== '') url.search += url.search === '' ? text : `&${text}`;
  return url;
}

export function encodeFields(what: string, fields: Query): string {
  if (fields instanceof URLSearchParams) return fields.toString();
  const encoded = new URLSearchParams();
  for (const [name, values] of Object.entries(fields)) {
    for (const value of [values].flat()) {
      if (value instanceof Date) encoded.append(name, value.toISOString());
      else if (Object(value) === value)
        throw optionError('The client', `${what} field ${quote(name)} is an object. Turn it into text first.`);
      else if (value != null) encoded.append(name, String(value));
    }
  }
  return encoded.toString();
}
