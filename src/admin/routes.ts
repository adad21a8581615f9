import { KEY_LOOKUP_RULE, type KeyLookup } from '../auth/keys/store.js';
import { andThen } from '../core/async.js';
import { ForbiddenError, GatepackError } from '../core/errors.js';
import { checkOptions, is, required } from '../core/options.js';
import { type BreakerRegistry, REGISTRY_RULE } from '../resilience/breaker/registry.js';
import { apiKeyGate } from '../server/auth/api-key-auth.js';
import { permissionGate } from '../server/auth/authorize.js';
import type { Binding, Gate, Verdict } from '../server/binding.js';
import { ANSWERED } from '../server/http/refusal.js';
import { pathUnder, queryOf, sendJson } from '../server/http/routing.js';
import { describeBreaker, monitor } from './monitor.js';
import { buildPage } from './page.js';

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

const CONTROLS = new Map<string, 'forceOpen' | 'forceClosed' | 'reset'>([
  ['/force-open', 'forceOpen'],
  ['/force-closed', 'forceClosed'],
  ['/reset', 'reset'],
]);

export function adminGate<R>(binding: Binding<R>, options: AdminRoutesOptions): Gate<R> {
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

  function control(request: R, method: 'forceOpen' | 'forceClosed' | 'reset'): Verdict {
    const breaker = registry.get(queryOf(binding, request).get('name') ?? '');
    if (breaker === undefined)
      return new GatepackError('breaker_not_found', 'No breaker has that name. Give it as ?name=.', { status: 404 });
    breaker[method]();
    return sendJson(binding, request, describeBreaker(breaker));
  }

  /** What an operator's request asks for, if it is for one of these routes. */
  function actionFor(method: string, route: string): Gate<R> | undefined {
    const wanted = CONTROLS.get(route);
    if (method === 'POST' && wanted !== undefined) return (request) => control(request, wanted);
    if (method === 'GET' && route === '/status') return (request) => sendJson(binding, request, status());
    return undefined;
  }

  return (request) => {
    const route = pathUnder(binding, request, path ?? (binding.mountPath(request) || '/admin'));
    if (route === undefined) return undefined;
    const { method: sent = '', headers } = binding.req(request);
    const method = sent === 'HEAD' ? 'GET' : sent;
    if (method === 'GET' && route === '') {
      // A browser cannot send a key for a page, so the page is open, and empty.
      binding.send(request, page);
      return ANSWERED;
    }
    const action = actionFor(method, route);
    if (action === undefined) return undefined;
    // Where a cookie signs the operator in, another site's form could post here.
    const isForged = method !== 'GET' && /-site$/.test(headers['sec-fetch-site'] ?? '');
    const act = () =>
      isForged ? new ForbiddenError('permission_denied', 'Another site may not use these controls.') : action(request);
    return andThen(
      authenticate?.(request),
      (refusal) => refusal ?? andThen(authorize(request), (denial) => denial ?? act()),
    );
  };
}
