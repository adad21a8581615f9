import { unescape as decodeLeniently } from 'node:querystring';
import { queryText } from '../../codec/form.js';
import { andThen, type MaybePromise } from '../../core/async.js';
import type { SchemaFault } from '../../core/errors.js';
import { checkOptions, checkValue, is, required } from '../../core/options.js';
import type { OpenApi } from '../../openapi/api.js';
import type { OperationSpec } from '../../openapi/operation.js';
import type { Match } from '../../openapi/router.js';
import type { Binding, Gate, Verdict } from '../binding.js';
import { unknownPath, wrongMethod } from '../http/routing.js';
import { largeIntegersOf, resolveBodySettings } from '../input/options.js';
import { urlOf } from '../input/query.js';
import { catchRefusal, schemaVerdict } from '../input/verdict.js';
import { compileSkip } from '../skip.js';
import { observerOf, stateOf } from '../state.js';
import { checkBody } from './body.js';
import { OPENAPI_RULES, type OpenApiOptions } from './options.js';
import { responseReviewer } from './responses.js';
import { type SchemeCheck, Security } from './security.js';

const OWNER = 'validateOpenApi';
const API_RULE = required(is.withMethods('the result of "await loadOpenApi()"', 'createRouter'));

export function openApiGate<R, Middleware>(
  binding: Binding<R>,
  api: OpenApi,
  options: OpenApiOptions<R, unknown, Middleware>,
  adapt: (middleware: Middleware) => SchemeCheck<R>,
): Gate<R> {
  checkValue(OWNER, 'api', api, API_RULE);
  checkOptions(OWNER, options, OPENAPI_RULES);
  const { basePath, responses = false, unknownPaths = 'pass', security: middlewares = {} } = options;
  const router = api.createRouter(basePath === undefined ? undefined : [basePath].flat(), middlewares !== false);
  const security = middlewares === false ? undefined : new Security(binding, api, middlewares, adapt);
  const settings = resolveBodySettings(OWNER, options);
  const rules = { limits: settings.limits, largeIntegers: largeIntegersOf(options) };
  const skip = compileSkip(OWNER, binding, options.skip);
  /** The uploads that have passed. The app mounts this again after multer, to have the fields checked. */
  const passed = new WeakMap<object, OperationSpec>();

  function checkRequest(request: R): MaybePromise<Verdict> {
    const req = binding.req(request);
    const known = passed.get(req);
    if (known !== undefined)
      return andThen(checkBody(binding, request, known.request, settings, rules), (faults) => schemaVerdict([faults]));
    const { method = 'GET' } = req;
    const match = router.find(method, binding.path(request), binding.mountPath(request));
    if (Array.isArray(match)) {
      stateOf(req).operation ??= null;
      if (match.length === 0) return unknownPaths === 'reject' ? unknownPath() : undefined;
      return method === 'OPTIONS' ? undefined : wrongMethod(match);
    }
    const alternatives = match.operation.security;
    if (security === undefined || alternatives.length === 0) return checkInput(request, match);
    return security.check(request, alternatives).then((refusal) => refusal ?? checkInput(request, match));
  }

  function checkInput(request: R, match: Match<OperationSpec>): MaybePromise<Verdict> {
    const req = binding.req(request);
    const { operation } = match;
    const parameterFaults = readParameters(request, match);
    return andThen(checkBody(binding, request, operation.request, settings, rules), (bodyFaults) => {
      if (parameterFaults.length > 0 || bodyFaults !== undefined) return schemaVerdict([parameterFaults, bodyFaults]);
      if (responses) {
        const onError = options.onError ?? binding.errorListener(request);
        const reviewer = responseReviewer(operation, responses === 'reject', onError);
        observerOf(req, binding.res(request)).subscribe({ reviewer });
      }
      if (/^multipart\//i.test(req.headers['content-type'] ?? '')) passed.set(req, operation);
      return undefined;
    });
  }

  function readParameters(request: R, { operation, params }: Match<OperationSpec>): SchemaFault[] {
    const req = binding.req(request);
    const { id, method, path } = operation;
    const raw = { params, query: queryText(urlOf(req)), headers: req.headers };
    const found = { id, method, path, params: {} as Record<string, unknown>, query: {}, headers: {}, cookies: {} };
    const faults: SchemaFault[] = [];
    for (const [part, parameters] of operation.request.parameters) {
      const result = parameters.read(raw, rules);
      if (result.faults === undefined) found[part] = result.value as Record<string, unknown>;
      else faults.push(...result.faults);
    }
    // A document may leave a path's parameter undescribed.
    for (const name in params)
      if (!Object.hasOwn(found.params, name)) found.params[name] = decodeLeniently(params[name] as string);
    const state = stateOf(req);
    state.operation = found;
    state.params = { schema: undefined, value: found.params };
    state.query = { schema: undefined, value: found.query };
    return faults;
  }

  return (request) => (skip?.(request) ? undefined : catchRefusal(() => checkRequest(request)));
}
