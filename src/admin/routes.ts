import { KEY_LOOKUP_RULE, type KeyLookup } from '../auth/keys/store.js';
import { andThen } from '../core/async.js';
import { ForbiddenError, GatepackError } from '../core/errors.js';
import { checkOptions, is, required } from '../core/options.js';
import type { CircuitBreaker } from '../resilience/breaker/breaker.js';
import { type BreakerRegistry, REGISTRY_RULE } from '../resilience/breaker/registry.js';
import { apiKeyGate } from '../server/auth/api-key-auth.js';
import { permissionGate } from '../server/auth/authorize.js';
import type { Binding, Gate, Verdict } from '../server/binding.js';
import { describeBreaker, monitor } from './monitor.js';
import { buildPage, PRIVATE, type Reply } from './page.js';

export interface AdminRoutesOptions {
  registry: BreakerRegistry;
  /** Where to check API keys. Without it, an auth middleware with `optional: true` must run first. */
  store?: KeyLookup | undefined;
  /**
   * The page's whole path.
   * @default where it is mounted, or `/admin` at the top of an app
   */
  path?: string | undefined;
  /**
   * The header in which the page sends its key.
   * @default 'X-API-Key'
   */
  header?: string | undefined;
}

/** What to do with a request for one of the routes: pass `gate`, and then send `reply`. */
export interface AdminAction<R> {
  readonly gate: Gate<R>;
  reply(): Reply;
}

const CONTROLS = new Map<string, 'forceOpen' | 'forceClosed' | 'reset'>([
  ['/force-open', 'forceOpen'],
  ['/force-closed', 'forceClosed'],
  ['/reset', 'reset'],
]);

const asJson = (value: object): Reply => ({
  headers: { ...PRIVATE, 'Content-Type': 'application/json' },
  body: JSON.stringify(value),
});

export function adminRouter<R>(
  binding: Binding<R>,
  options: AdminRoutesOptions,
): (request: R) => AdminAction<R> | undefined {
  checkOptions('adminRoutes', options, {
    registry: required(REGISTRY_RULE),
    store: { ...KEY_LOOKUP_RULE, required: false },
    path: is.path,
    header: is.headerName,
  });
  const { registry, store, path, header = 'X-API-Key' } = options;
  const page = buildPage(header);
  const status = monitor(registry);
  const authenticate = store && apiKeyGate(binding, store, { header });
  const authorize = permissionGate(binding, ['gatepack:admin']);
  const admins: Gate<R> = (request) => andThen(authenticate?.(request), (refusal) => refusal ?? authorize(request));

  function control(method: 'forceOpen' | 'forceClosed' | 'reset'): AdminAction<R> {
    let breaker: CircuitBreaker | undefined;
    const find = (request: R): Verdict => {
      const { url = '', headers } = binding.req(request);
      // Where a cookie signs the operator in, another site's form could post here.
      if (/-site$/.test(headers['sec-fetch-site'] ?? ''))
        return new ForbiddenError('permission_denied', 'Another site may not control circuits.');
      breaker = registry.get(new URLSearchParams(/\?.*/s.exec(url)?.[0]).get('name') ?? '');
      return breaker
        ? undefined
        : new GatepackError('breaker_not_found', 'No breaker has that name. Give it as ?name=.', { status: 404 });
    };
    return {
      gate: (request) => andThen(admins(request), (refusal) => refusal ?? find(request)),
      reply() {
        breaker?.[method]();
        return asJson(describeBreaker(breaker as CircuitBreaker));
      },
    };
  }

  return (request) => {
    const base = (path ?? (binding.mountPath(request) || '/admin')).replace(/\/$/, '');
    const full = binding.path(request);
    if (!full.startsWith(base)) return undefined;
    const route = full.slice(base.length).replace(/\/$/, '');
    const { method } = binding.req(request);
    const wanted = CONTROLS.get(route);
    if (method === 'POST') return wanted && control(wanted);
    if (method !== 'GET' && method !== 'HEAD') return undefined;
    if (route === '/status') return { gate: admins, reply: () => asJson(status()) };
    // A browser cannot send a key for a page, so the page is open, and empty.
    return route === '' ? { gate: () => undefined, reply: () => page } : undefined;
  };
}
