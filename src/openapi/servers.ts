import type { Place } from './place.js';

/** Enums multiply, and each result adds every path to the router once more. */
const MAX_VARIANTS = 100;

/** The paths of a list of servers. A variable with no `enum` may be anything, so it stays as a template. */
export function basePathsOf(given: Place | undefined): string[] {
  const servers = given?.resolved();
  // People also write one server with no list around it, or a bare URL.
  const isOne = typeof servers?.value === 'string' || servers?.fields.url !== undefined;
  const list = isOne ? [servers as Place] : (servers?.children() ?? []);
  return [...new Set(list.flatMap((server) => basePathsOfServer(server.resolved())))];
}

function basePathsOfServer(server: Place): string[] {
  let urls = [`${typeof server.value === 'string' ? server.value : (server.at('url').resolved().value ?? '')}`];
  for (const variable of server.at('variables').resolved().children()) {
    const { key } = variable;
    const { fields } = variable.resolved();
    const own = `${fields.default ?? ''}`;
    const values = Array.isArray(fields.enum)
      ? [own, ...fields.enum.map(String)]
      : own === '' || own.includes('/')
        ? [own]
        : [own, `{${key}}`];
    urls = [...new Set(urls.flatMap((url) => values.map((value) => url.replaceAll(`{${key}}`, () => value))))];
    // Most variables are in the host, which does not matter here.
    urls = [...new Map(urls.map((url) => [url.includes('//') ? pathOf(url) : url, url])).values()].slice(
      0,
      MAX_VARIANTS,
    );
  }
  // People also write a host with no scheme, or a variable that stands for all that comes before the path.
  return urls.map((url) => pathOf(url.replace(/^(?:localhost|\{[^/]*|[^/.:]+[.:][^/]+)(?=\/(?!\/)|$)/, '')));
}

function pathOf(url: string): string {
  const path = url.replace(/^(?:[^/]*:)?\/\/[^/]*|[?#].*/g, '');
  return path
    .split('/')
    .filter((segment) => segment !== '' && segment !== '.')
    .map((segment) => `/${segment}`)
    .join('');
}
