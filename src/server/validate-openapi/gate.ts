import type { MaybePromise } from '../../core/async.js';
import { checkOptions, checkValue, is, required } from '../../core/options.js';
import type { OpenApi } from '../../openapi/api.js';
import type { Binding, Gate, Verdict } from '../binding.js';
import { unknownPath, wrongMethod } from '../http/routing.js';
import { catchRefusal } from '../input/verdict.js';
import { compileSkip } from '../skip.js';
import { stateOf } from '../state.js';
import { inputCheck } from './input.js';
import { OPENAPI_RULES, type OpenApiOptions } from './options.js';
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
  const { basePath, unknownPaths = 'pass', security: middlewares = {} } = options;
  const policy = { rejectsReadOnly: options.readOnly === 'reject', formats: options.formats };
  const isUsual = !policy.rejectsReadOnly && policy.formats === undefined;
  const router = (isUsual ? api : api.under(policy)).createRouter(
    basePath === undefined ? undefined : [basePath].flat(),
    middlewares !== false,
  );
  const security = middlewares === false ? undefined : new Security(binding, api, middlewares, adapt);
  const input = inputCheck(binding, options);
  const skip = compileSkip(OWNER, binding, options.skip);

  function checkRequest(request: R): MaybePromise<Verdict> {
    const req = binding.req(request);
    const recheck = input.recheckOf(request);
    if (recheck !== undefined) return recheck(request);
    const { method = 'GET' } = req;
    const match = router.find(method, binding.path(request), binding.mountPath(request));
    if (Array.isArray(match)) {
      stateOf(req).operation ??= null;
      if (match.length === 0) return unknownPaths === 'reject' ? unknownPath() : undefined;
      return method === 'OPTIONS' ? undefined : wrongMethod(match);
    }
    const alternatives = match.operation.security;
    if (security === undefined || alternatives.length === 0) return input.check(request, match);
    return security.check(request, alternatives).then((refusal) => refusal ?? input.check(request, match));
  }

  return (request) => (skip?.(request) ? undefined : catchRefusal(() => checkRequest(request)));
}
