import { isDeepStrictEqual } from 'node:util';
import { PathError } from '../core/errors.js';
import { quote } from '../core/text.js';
import { warnOnce } from '../core/warnings.js';
import { needsCredentials, type Requirement } from './paths.js';
import { type Match, type Reading, type Routable, type Route, type Router, split } from './router.js';

interface Secured extends Routable {
  readonly security: readonly Requirement[];
}

/** Where the guard is mounted. */
export interface Mount {
  /** How many of the path's segments are the mount's. */
  readonly depth: number;
  /** Whether a caller can choose some of those, as under `/:org`. */
  hasParameters(): boolean;
}

export interface FinderSettings {
  /** Whether the app has said what comes before the document's paths. */
  readonly hasOwnBase: boolean;
  readonly checksSecurity: boolean;
}

/** Under a wildcard mount the caller chooses the depth, and each segment of it costs one more look-up. */
const MAX_CUTS = 32;

type Candidate<T> = NonNullable<Reading<T>['match']>;

/** Finds the operation for a request. Under a mount, the document's paths may include all, some or none of its prefix. */
export class Finder<T extends Secured> {
  readonly #router: Router<T>;
  readonly #withoutBase: Router<T>;
  readonly #settings: FinderSettings;
  readonly #warn = warnOnce();

  constructor(router: Router<T>, withoutBase: Router<T>, settings: FinderSettings) {
    this.#router = router;
    this.#withoutBase = withoutBase;
    this.#settings = settings;
  }

  /** The match or, if none has the request's method, the path's operations. An unknown path has none. */
  find(method: string, path: string, mount: Mount): Match<T> | T[] {
    const sent = split(path);
    const readings = this.#readings(method, sent, path, mount.depth);
    const [likeliest] = readings;
    if (readings.length === 1 && likeliest?.match !== undefined) return likeliest.match;
    const candidates = readings.flatMap(({ match }) => match ?? []);
    const areAlike = candidates.every(({ operation }) => operation === candidates[0]?.operation);
    if (likeliest?.match !== undefined && areAlike) return likeliest.match;
    const isVariable = candidates.length > 0 && mount.hasParameters();
    if (likeliest?.match !== undefined || isVariable)
      return this.#choose(candidates, sent.length - mount.depth, isVariable);
    // An OPTIONS request is let through, so it must be safe under each reading.
    return (method === 'OPTIONS' ? readings : readings.slice(0, 1)).flatMap(({ routes }) =>
      routes.map(({ operation }) => operation),
    );
  }

  /** The likeliest comes first: one that spells the prefix out, one that leaves it out, one that takes it for parameters. */
  #readings(method: string, sent: string[], path: string, depth: number): Reading<T>[] {
    const whole = this.#router.find(method, sent, path);
    const coversMount = whole?.routes.some(({ baseLength }) => baseLength >= depth);
    if (depth === 0 || coversMount) return whole ? [whole] : [];
    const inner = this.#router.find(method, sent.slice(depth), path);
    if (whole !== undefined && this.#settings.hasOwnBase) {
      // A basePath of "/" may only mean that a proxy removes the server's path, so `/{a}/{b}` must not hide `/payroll`.
      const textOf = ({ routes }: Reading<T>) => Math.max(...routes.map((route) => literalsIn(route, sent.length)));
      if (inner === undefined || whole.routes.some(startsWithText) || textOf(whole) >= textOf(inner)) return [whole];
    }
    const partial = Array.from({ length: Math.min(depth, MAX_CUTS) }, (_, index) =>
      index === 0 ? whole : this.#router.find(method, sent.slice(Math.max(0, depth - MAX_CUTS) + index), path),
    );
    const spelt = partial.filter((reading) => reading?.routes.some(startsWithText));
    const readings = [...spelt, inner, ...partial.filter((reading) => !spelt.includes(reading))].filter(
      (each) => each !== undefined,
    );
    if (readings.length > 0) return readings;
    // The mount may stand in the place of the server's path, unless it is the start of that path.
    if (this.#router.hasBaseBelow(sent.slice(0, depth))) return [];
    const bare = partial.map((_, cut) => this.#withoutBase.find(method, sent.slice(depth - cut), path));
    return bare.filter((each) => each !== undefined);
  }

  /** `tail` is the number of segments that follow the mount. */
  #choose(candidates: Candidate<T>[], tail: number, isVariable: boolean): Match<T> {
    const textOf = ({ route }: Candidate<T>) => literalsIn(route, tail);
    // Where the caller chooses the prefix, that a document spells it out says nothing.
    const [chosen, ...rest] = (isVariable ? candidates.toSorted((a, b) => textOf(b) - textOf(a)) : candidates) as [
      Candidate<T>,
      ...Candidate<T>[],
    ];
    for (const other of this.#settings.checksSecurity ? rest : []) {
      const lead = textOf(chosen) - textOf(other);
      const isRival =
        isSecured(other.operation) && !isDeepStrictEqual(other.operation.security, chosen.operation.security);
      const mustRefuse = isVariable
        ? isRival && (lead === 0 || !isSecured(chosen.operation))
        : lead < 0 && [chosen, other].some(({ operation }) => isSecured(operation));
      if (!mustRefuse && (!isSecured(other.operation) || other.operation === chosen.operation)) continue;
      const both = `${quote(chosen.operation.path)} or ${quote(other.operation.path)}`;
      const result = mustRefuse ? 'is refused' : 'is checked as the first';
      this.#warn(
        'mount_ambiguous',
        `validateOpenApi: under its mount, a request could be for ${both}, and ${result}. Set basePath to all that comes before the document's paths, or to "/" if that is nothing.`,
        result,
      );
      if (mustRefuse) throw new PathError('path_ambiguous', `This path could be ${both}.`);
    }
    return chosen;
  }
}

function startsWithText({ segments, baseLength }: Route<unknown>): boolean {
  return baseLength > 0 || segments[0]?.names.length === 0;
}

/** How many of a route's last segments are plain text. */
function literalsIn({ segments }: Route<unknown>, count: number): number {
  return segments.slice(Math.max(0, segments.length - count)).filter(({ names }) => names.length === 0).length;
}

function isSecured({ security }: Secured): boolean {
  return needsCredentials(security);
}
