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

interface Route<T> {
  readonly operation: T;
  readonly segments: readonly Segment[];
  /** How many of the segments are the server's. */
  readonly baseLength: number;
}

interface Node<T> {
  readonly literals: Map<string, Node<T>>;
  /** The one with the most literal text comes first. */
  readonly templates: { segment: Segment; key: string; node: Node<T> }[];
  readonly routes: Route<T>[];
}

/** Finds the operation for a request. It takes every spelling that a framework might route, so that none goes unchecked. */
export class Router<T extends Routable> {
  readonly #root = newNode<T>();

  /** Gives any earlier operation that most routers could not tell from this one, such as that of `/a` for `/A/`. */
  add(basePath: string, operation: T): T | undefined {
    // A query or a fragment in a document's path is no part of a request's.
    const segments = split(`${basePath}/${operation.path.replace(/[?#][^{}]*$/, '')}`).map(parseSegment);
    const node = segments.reduce(childFor, this.#root);
    node.routes.push({ operation, segments, baseLength: split(basePath).length });
    return node.routes.find((route) => route.operation !== operation && route.operation.method === operation.method)
      ?.operation;
  }

  /** The match, or the methods that the path does have, which are none for an unknown path. */
  find(method: string, path: string, mountPath: string): Match<T> | string[] {
    let sent = split(path);
    let routes = this.#routesFor(sent);
    // Under a mount, the document's paths may or may not include the prefix.
    if (
      mountPath !== '' &&
      !routes.some(({ segments, baseLength }) => baseLength > 0 || segments[0]?.names.length === 0)
    ) {
      const inner = sent.slice(split(mountPath).length);
      const innerRoutes = this.#routesFor(inner);
      if (innerRoutes.length > 0) [sent, routes] = [inner, innerRoutes];
    }
    const own = routes.filter(({ operation }) => operation.method === method);
    const candidates = method === 'HEAD' ? headRoutes(routes, own) : own;
    if (candidates.length > 0) return choose(candidates, sent, path);
    return [
      ...new Set(routes.flatMap(({ operation }) => (operation.method === 'GET' ? ['GET', 'HEAD'] : operation.method))),
    ];
  }

  /** All that match by the loosest reading, with literals before templates. */
  #routesFor(sent: readonly string[]): Route<T>[] {
    const found: Route<T>[] = [];
    const texts = sent.map((text) => unescapePlain(text).toLowerCase());
    const visit = (node: Node<T> | undefined, depth: number): void => {
      const text = texts[depth];
      if (node === undefined) return;
      if (text === undefined) {
        found.push(...node.routes);
        return;
      }
      visit(node.literals.get(text), depth + 1);
      for (const { segment, node: next } of node.templates)
        if (valuesIn(segment, text, ESCAPED)) visit(next, depth + 1);
    };
    visit(this.#root, 0);
    return found;
  }
}

/** The ways in which a framework may compare a path with a literal, from the strictest to the loosest. */
const EXACT = 0;
const ANY_CASE = 1;
const ESCAPED = 2;
type Reading = typeof EXACT | typeof ANY_CASE | typeof ESCAPED;

/** `/users/ME` is `/users/me` to one router and `/users/{id}` to another. No one check would be right, so it is refused. */
function choose<T extends Routable>(candidates: readonly Route<T>[], sent: readonly string[], path: string): Match<T> {
  const first = candidates[0] as Route<T>;
  const sameSlash = candidates.find(
    (route) =>
      isSamePattern(route, first) &&
      route.operation.path.endsWith('/') === path.endsWith('/') &&
      paramsOf(route, sent, EXACT),
  );
  const best = sameSlash ?? first;
  const exact = paramsOf(best, sent, EXACT);
  if (exact !== undefined) return { operation: best.operation, params: exact };
  const chosen = ([EXACT, ANY_CASE] as const).map((reading) =>
    candidates.find((route) => paramsOf(route, sent, reading)),
  );
  const other = chosen.find((route) => route !== undefined && route.operation !== best.operation);
  if (other === undefined)
    return { operation: best.operation, params: paramsOf(best, sent, ANY_CASE) ?? paramsOf(best, sent, ESCAPED) ?? {} };
  const both = [best, other].map(({ operation }) => quote(operation.path)).join(' or ');
  throw new PathError('path_ambiguous', `This path could be ${both}. Spell it as the API's document does.`);
}

/** GET serves HEAD, unless its own path describes HEAD. */
function headRoutes<T extends Routable>(routes: readonly Route<T>[], own: readonly Route<T>[]): Route<T>[] {
  const standsIn = (route: Route<T>) =>
    route.operation.method === 'GET' && !own.some((head) => isSamePattern(head, route));
  return routes.filter((route) => own.includes(route) || standsIn(route));
}

function isSamePattern(a: Route<unknown>, b: Route<unknown>): boolean {
  return a === b || a.segments.every((segment, index) => keyOf(segment) === keyOf(b.segments[index] as Segment));
}

function paramsOf(
  { segments, baseLength }: Route<unknown>,
  sent: readonly string[],
  reading: Reading,
): Record<string, string> | undefined {
  const params: Record<string, string> = {};
  for (const [index, segment] of segments.entries()) {
    const values = valuesIn(segment, sent[index] as string, reading);
    if (values === undefined) return undefined;
    if (index >= baseLength) for (const [at, name] of segment.names.entries()) params[name] = values[at] as string;
  }
  return params;
}

/** The values of a segment's names. It splits from the right as routers do, and never backtracks. */
function valuesIn({ literals }: Segment, sent: string, reading: Reading): string[] | undefined {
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

function split(path: string): string[] {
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
  return { literals: new Map(), templates: [], routes: [] };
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
