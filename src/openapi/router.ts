import { PathError } from '../core/errors.js';
import { quote } from '../core/text.js';

/** What a path leads to. */
export interface Routable {
  /** In upper case. */
  readonly method: string;
  readonly path: string;
}

export interface Match<T> {
  readonly operation: T;
  /** The texts of the path's parameters, not yet decoded. */
  readonly params: Record<string, string>;
}

/** A segment such as `{name}.{type}`. There is one more literal than there are names, and a literal may be empty. */
interface Segment {
  readonly literals: readonly string[];
  readonly names: readonly string[];
}

export interface Route<T> {
  readonly operation: T;
  readonly segments: readonly Segment[];
  /** How many of the segments are the server's. */
  readonly baseLength: number;
  /** Whether its last segment takes the rest of the path, however many segments that is. */
  readonly takesRest: boolean;
}

/** All the routes of a path, and the one that has the request's method. */
export interface Reading<T> {
  readonly routes: readonly Route<T>[];
  readonly match: (Match<T> & { readonly route: Route<T> }) | undefined;
}

interface Node<T> {
  readonly literals: Map<string, Node<T>>;
  /** The one with the most literal text comes first. */
  readonly templates: { segment: Segment; key: string; node: Node<T> }[];
  readonly routes: Route<T>[];
  readonly restRoutes: Route<T>[];
}

/** Finds the operation for a request. It takes every spelling that a framework might route, so that none goes unchecked. */
export class Router<T extends Routable> {
  readonly #root = newNode<T>();
  readonly #bases = new Set<string>();

  /** Gives any earlier operation that most routers could not tell from this one, such as that of `/a` for `/A/`. */
  add(basePath: string, operation: T): T | undefined {
    this.#bases.add(basePath);
    // A query or a fragment in a document's path is no part of a request's.
    const path = operation.path.replace(/[?#][^{}]*$/, '');
    const takesRest = /(?:^|\/)\{\w+\}\*$/.test(path);
    const segments = split(`${basePath}/${takesRest ? path.slice(0, -1) : path}`).map(parseSegment);
    const node = (takesRest ? segments.slice(0, -1) : segments).reduce(childFor, this.#root);
    const routes = takesRest ? node.restRoutes : node.routes;
    routes.push({ operation, segments, baseLength: split(basePath).length, takesRest });
    return routes.find((route) => route.operation !== operation && route.operation.method === operation.method)
      ?.operation;
  }

  /** What some segments lead to, if anything. `path` is the request's whole path. */
  find(method: string, sent: readonly string[], path: string): Reading<T> | undefined {
    const routes = this.#routesFor(sent);
    if (routes.length === 0) return undefined;
    const own = routes.filter(({ operation }) => operation.method === method);
    const candidates = method === 'HEAD' ? headRoutes(routes, own) : own;
    return { routes, match: candidates.length === 0 ? undefined : choose(candidates, sent, path) };
  }

  /** Whether every server's path starts with these segments, and goes on after them. */
  hasBaseBelow(start: readonly string[]): boolean {
    const prefix = `/${start.join('/')}/`.toLowerCase();
    return [...this.#bases].every((base) => base.toLowerCase().startsWith(prefix));
  }

  /** All that match by the loosest reading, with literals before templates. */
  #routesFor(sent: readonly string[]): Route<T>[] {
    const found: Route<T>[] = [];
    const texts = sent.map((text) => unescapePlain(text).toLowerCase());
    const visit = (node: Node<T> | undefined, depth: number): void => {
      const text = texts[depth];
      if (node === undefined) return;
      if (text === undefined) found.push(...node.routes);
      else {
        visit(node.literals.get(text), depth + 1);
        for (const { segment, node: next } of node.templates)
          if (valuesIn(segment, text, ESCAPED)) visit(next, depth + 1);
      }
      for (const route of node.restRoutes) found.push(route);
    };
    visit(this.#root, 0);
    return found;
  }
}

/** The ways in which a framework may compare a path with a literal, from the strictest to the loosest. */
const EXACT = 0;
const ANY_CASE = 1;
const ESCAPED = 2;
type Comparison = typeof EXACT | typeof ANY_CASE | typeof ESCAPED;

/** `/users/ME` is `/users/me` to one router and `/users/{id}` to another. No one check would be right, so it is refused. */
function choose<T extends Routable>(
  candidates: readonly Route<T>[],
  sent: readonly string[],
  path: string,
): Reading<T>['match'] {
  const first = candidates[0] as Route<T>;
  const rival =
    first.segments.length > sent.length && candidates.find(({ segments }) => segments.length <= sent.length);
  if (rival) {
    // A wildcard with nothing to take gives way. Routers differ on whether it takes a bare slash.
    if (path.endsWith('/')) throw ambiguous(first, rival);
    return choose(candidates.slice(candidates.indexOf(rival)), sent, path);
  }
  const sameSlash = candidates.find(
    (route) =>
      isSamePattern(route, first) &&
      route.operation.path.endsWith('/') === path.endsWith('/') &&
      paramsOf(route, sent, EXACT),
  );
  const best = sameSlash ?? first;
  const exact = paramsOf(best, sent, EXACT);
  if (exact !== undefined) return { route: best, operation: best.operation, params: exact };
  const chosen = ([EXACT, ANY_CASE] as const).map((reading) =>
    candidates.find((route) => paramsOf(route, sent, reading)),
  );
  const other = chosen.find((route) => route !== undefined && route.operation !== best.operation);
  if (other === undefined)
    return {
      route: best,
      operation: best.operation,
      params: paramsOf(best, sent, ANY_CASE) ?? paramsOf(best, sent, ESCAPED) ?? {},
    };
  throw ambiguous(best, other);
}

function ambiguous(...routes: Route<Routable>[]): PathError {
  const both = routes.map(({ operation }) => quote(operation.path)).join(' or ');
  return new PathError('path_ambiguous', `This path could be ${both}. Spell it as the API's document does.`);
}

/** GET serves HEAD, unless its own path describes HEAD. */
function headRoutes<T extends Routable>(routes: readonly Route<T>[], own: readonly Route<T>[]): Route<T>[] {
  const standsIn = (route: Route<T>) =>
    route.operation.method === 'GET' && !own.some((head) => isSamePattern(head, route));
  return routes.filter((route) => own.includes(route) || standsIn(route));
}

function isSamePattern(a: Route<unknown>, b: Route<unknown>): boolean {
  if (a.takesRest !== b.takesRest || a.segments.length !== b.segments.length) return false;
  return a === b || a.segments.every((segment, index) => keyOf(segment) === keyOf(b.segments[index] as Segment));
}

function paramsOf(
  { segments, baseLength, takesRest }: Route<unknown>,
  sent: readonly string[],
  reading: Comparison,
): Record<string, string> | undefined {
  const params: Record<string, string> = {};
  for (const [index, segment] of segments.entries()) {
    const isRest = takesRest && index === segments.length - 1;
    const values = isRest ? [sent.slice(index).join('/')] : valuesIn(segment, sent[index] as string, reading);
    if (values === undefined) return undefined;
    if (index >= baseLength) for (const [at, name] of segment.names.entries()) params[name] = values[at] as string;
  }
  return params;
}

/** The values of a segment's names. It splits from the right as routers do, and never backtracks. */
function valuesIn({ literals }: Segment, sent: string, reading: Comparison): string[] | undefined {
  const text = reading === ESCAPED ? unescapePlain(sent) : sent;
  const compared = reading === EXACT ? text : text.toLowerCase();
  const literalAt = (index: number) => (reading === EXACT ? literals[index] : literals[index]?.toLowerCase()) as string;
  const last = literals.length - 1;
  if (last === 0) return compared === literalAt(0) ? [] : undefined;
  if (!compared.startsWith(literalAt(0)) || !compared.endsWith(literalAt(last))) return undefined;
  const values: string[] = [];
  let end = text.length - literalAt(last).length;
  for (let index = last - 1; index >= 0; index--) {
    const literal = literalAt(index);
    const at = index === 0 ? 0 : compared.lastIndexOf(literal, end - literal.length - 1);
    if (at < 0 || at + literal.length >= end) return undefined;
    values[index] = text.slice(at + literal.length, end);
    end = at;
  }
  return values;
}

export function split(path: string): string[] {
  return path.split('/').filter((segment) => segment !== '');
}

function parseSegment(text: string): Segment {
  const parts = text.split(/\{([^{}]*)\}/);
  const asSent = (literal: string) => unescapePlain(literal.replace(/[^!-~]+/g, encodeURIComponent));
  return {
    literals: parts.filter((_, index) => index % 2 === 0).map(asSent),
    names: parts.filter((_, index) => index % 2 === 1),
  };
}

/** Decodes the escapes of printable ASCII, except for characters that separate segments or the items of a parameter. */
function unescapePlain(text: string): string {
  if (!text.includes('%')) return text;
  return text.replace(/%(?!2[05cf]|3[bd]|7f)[2-7][\da-f]/gi, (found) =>
    String.fromCharCode(Number.parseInt(found.slice(1), 16)),
  );
}

function keyOf({ literals }: Segment): string {
  return literals.join('{}').toLowerCase();
}

function newNode<T>(): Node<T> {
  return { literals: new Map(), templates: [], routes: [], restRoutes: [] };
}

function childFor<T>(parent: Node<T>, segment: Segment): Node<T> {
  const key = keyOf(segment);
  const known =
    segment.names.length === 0 ? parent.literals.get(key) : parent.templates.find((each) => each.key === key)?.node;
  if (known !== undefined) return known;
  const node = newNode<T>();
  if (segment.names.length === 0) parent.literals.set(key, node);
  else parent.templates.push({ segment, key, node });
  parent.templates.sort((a, b) => b.segment.literals.join('').length - a.segment.literals.join('').length);
  return node;
}
