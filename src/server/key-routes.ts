import { unescape as decodeLeniently } from 'node:querystring';
import type { KeyEdit, NewKey } from '../auth/keys/key-input.js';
import { PERMISSION_RULE } from '../auth/keys/record.js';
import { acknowledging, type KeyStore } from '../auth/keys/store.js';
import {
  authorityOf,
  KEY_STORE_RULE,
  KEYS_OF_RULES,
  type KeysOfOptions,
  TenantKeys,
} from '../auth/keys/tenant-keys.js';
import type { Tenant } from '../core/context.js';
import { ForbiddenError, GatepackError, retryHeaders } from '../core/errors.js';
import { checkOptions, is } from '../core/options.js';
import { report } from '../core/report.js';
import { type OwnRoute, withAbout } from './about.js';
import { permissionRefusal } from './auth/authorize.js';
import type { Binding, Gate, Rejecting, Verdict } from './binding.js';
import { pathUnder, queryOf, sendJson, wrongMethod } from './http/routing.js';
import { observerOf, stateOf } from './state.js';
import { inputGate } from './validate-input.js';

export interface KeyRouteOptions<Handler> extends KeysOfOptions, Rejecting<Handler> {
  /** Where the keys are. Pass the same store as to `apiKeyAuth`, so that its cache hears of each change. */
  store: KeyStore;
  /**
   * The whole path of the list of keys.
   * @default where it is mounted, or `/keys` at the top of an app
   */
  path?: string | undefined;
  /**
   * What a caller needs in order to use these routes.
   * @default 'keys:manage'
   */
  permission?: string | undefined;
}

interface Input {
  readonly id: string;
  readonly body: unknown;
  readonly query: URLSearchParams;
}

type Action = (keys: TenantKeys, input: Input) => Promise<object>;

const ROUTES: readonly [RegExp, Map<string, Action>][] = [
  [
    /^$/,
    new Map<string, Action>([
      ['GET', (keys, { query }) => keys.list(pageOf(query))],
      ['POST', (keys, { body }) => keys.issue(body as NewKey)],
    ]),
  ],
  [
    /^\/([^/]+)$/,
    new Map<string, Action>([
      ['GET', (keys, { id }) => keys.get(id)],
      ['PATCH', (keys, { id, body }) => keys.update(id, body as KeyEdit)],
      ['DELETE', (keys, { id }) => keys.revoke(id)],
    ]),
  ],
  [/^\/([^/]+)\/rotate$/, new Map<string, Action>([['POST', (keys, { id, body }) => keys.rotate(id, body as object)]])],
];

const PATHS = ['', '/:id', '/:id/rotate'];

export function keyRoutesGate<R>(binding: Binding<R>, options: KeyRouteOptions<unknown>): Gate<R> {
  const rules = {
    store: KEY_STORE_RULE,
    path: is.path,
    permission: PERMISSION_RULE,
    ...KEYS_OF_RULES,
    onReject: is.function,
  };
  checkOptions('keyRoutes', options, rules);
  const { store, path, permission = 'keys:manage' } = options;
  const serve = keyServer(binding, store);
  const gate: Gate<R> = (request) => {
    const route = pathUnder(binding, request, path ?? (binding.mountPath(request) || '/keys'));
    if (route === undefined || !isKeyRoute(route) || binding.req(request).method === 'OPTIONS') return undefined;
    const state = stateOf(binding.req(request));
    const tenant = state.tenant as Tenant;
    const authority = () => authorityOf(store, tenant, state.apiKey);
    return (
      permissionRefusal(state, [permission]) ?? serve(request, route, new TenantKeys(store, tenant, authority, options))
    );
  };
  const routes = ROUTES.flatMap(([, actions], index) =>
    [...actions.keys()].map((method) => ({ method, path: PATHS[index] as string })),
  );
  return withAbout(gate, {
    name: 'keyRoutes',
    refusesStrangers: true,
    needsTenant: true,
    contract: async (own) => ({
      ...(await import('./describe/key-routes.js')).keyRouteContract(own as OwnRoute, permission),
      hasOwnBodies: options.onReject !== undefined,
    }),
    serves: { path, atTop: '/keys', routes },
  });
}

export function isKeyRoute(route: string): boolean {
  return ROUTES.some(([pattern]) => pattern.test(route));
}

/** Makes the step that serves one of the routes to a caller who has been let in. */
export function keyServer<R>(
  binding: Binding<R>,
  store: object,
): (request: R, route: string, keys: TenantKeys) => Promise<Verdict> {
  const readBody = inputGate(binding, { maxBodyBytes: 64 * 1024 });
  return async (request, route, keys) => {
    const req = binding.req(request);
    const [pattern, actions] = ROUTES.find(([each]) => each.test(route)) as (typeof ROUTES)[number];
    const action = actions.get(req.method === 'HEAD' ? 'GET' : `${req.method}`);
    if (action === undefined) return wrongMethod([...actions.keys()]);
    // A browser sends such a POST from any site, with the customer's cookies, and asks nobody first.
    const { origin, cookie, 'content-type': type = '', 'sec-fetch-site': site = '' } = req.headers;
    if (req.method === 'POST' && origin && cookie && site.endsWith('-site') && !type.startsWith('application/json'))
      return new ForbiddenError('permission_denied', 'A POST from another site must have the type application/json.');
    const refusal = await readBody(request);
    if (refusal !== undefined) return refusal;
    try {
      const id = decodeLeniently(pattern.exec(route)?.[1] ?? '');
      const input = { id, body: binding.body(request), query: queryOf(binding, request) };
      const result = await acknowledging(store, () => action(keys, input));
      observerOf(req, binding.res(request)).hasSecret = 'key' in result;
      return sendJson(binding, request, result, 'key' in result ? 201 : 200);
    } catch (cause) {
      if (cause instanceof GatepackError && cause.status < 500) return cause;
      const detail = 'Keys cannot be managed at the moment. Try again shortly.';
      const error = new GatepackError('key_store_unavailable', 'The key store failed.', {
        status: 503,
        headers: retryHeaders(1000),
        cause,
        detail,
      });
      report(error, binding.errorListener(request));
      return error;
    }
  };
}

function pageOf(query: URLSearchParams): object {
  return Object.fromEntries([...query].map(([name, text]) => [name, name === 'limit' ? Number(text) : text]));
}
