import { hostname } from 'node:os';
import { currentDeadline, currentRequestId } from '../../core/context.js';
import { checkOptions, is, type Rules } from '../../core/options.js';
import { HookError } from '../errors.js';
import { checkHeader } from '../request/headers.js';
import type { Layer } from '../request/request.js';

export interface IdentityOptions {
  /** @default 'gatepack' */
  userAgent?: string | undefined;
  /**
   * What to do when the request has a User-Agent already.
   * @default 'if-empty'
   */
  userAgentMode?: 'if-empty' | 'append' | 'prepend' | undefined;
  /**
   * Gives the id to pass on, or is `false` for none.
   * @default the id from requestContext()
   */
  requestId?: (() => string | undefined) | false | undefined;
  /** @default 'X-Request-ID' */
  requestIdHeader?: string | undefined;
  /**
   * Sends `Calling-Service` and `Request-Source`. `true` takes the name from `SERVICE_NAME`, or else the host's.
   * @default false
   */
  service?: string | boolean | undefined;
}

export interface ClientIdentityOptions extends IdentityOptions {
  /**
   * Gives the time by which the call must end, or is `false` for none. The downstream is told what is left of it.
   * @default the deadline from requestContext()
   */
  deadline?: (() => Date | undefined) | false | undefined;
  /**
   * Its value is in milliseconds.
   * @default 'X-Request-Timeout-Ms'
   */
  deadlineHeader?: string | undefined;
  /** Headers without which a request is not sent. They are checked last, after auth and hooks. */
  requiredHeaders?: readonly string[] | undefined;
}

const provider = is.either(is.function, is.oneOf(false));
const RULES: Rules<IdentityOptions> = {
  userAgent: is.text,
  userAgentMode: is.oneOf('if-empty', 'append', 'prepend'),
  requestId: provider,
  requestIdHeader: is.headerName,
  service: is.either(is.text, is.boolean),
};

export const IDENTITY_RULES: Rules<ClientIdentityOptions> = {
  ...RULES,
  deadline: provider,
  deadlineHeader: is.headerName,
  requiredHeaders: is.listOf(is.headerName),
};

/** Parts the options into the layer's, and those that the client applies around the layers. */
export function splitIdentity(options: ClientIdentityOptions = {}) {
  checkOptions('identity', options, IDENTITY_RULES);
  const {
    deadline = currentDeadline,
    deadlineHeader = 'X-Request-Timeout-Ms',
    requiredHeaders = [],
    ...identity
  } = options;
  return {
    identity,
    deadline: deadline || undefined,
    deadlineHeader: deadlineHeader.toLowerCase(),
    requiredHeaders: requiredHeaders.map((name) => name.toLowerCase()),
  };
}

/**
 * Says who is calling, and for which request. Headers that the caller set are left alone.
 * @example createClient({ use: [identityLayer({ userAgent: 'shop/1.0' })] })
 */
export function identityLayer(options: IdentityOptions = {}): Layer {
  checkOptions('identity', options, RULES);
  const {
    userAgent = 'gatepack',
    userAgentMode = 'if-empty',
    requestId = currentRequestId,
    requestIdHeader = 'X-Request-ID',
  } = options;
  const idHeader = requestIdHeader.toLowerCase();
  const service = options.service === true ? process.env.SERVICE_NAME || hostname() : options.service;
  checkHeader('user-agent', userAgent);
  if (service) checkHeader('calling-service', service);

  return (request, next) => {
    const headers = { ...request.headers };
    const given = headers['user-agent'];
    if (!given) headers['user-agent'] = userAgent;
    else if (userAgentMode !== 'if-empty')
      headers['user-agent'] = userAgentMode === 'append' ? `${given} ${userAgent}` : `${userAgent} ${given}`;
    if (service) {
      headers['calling-service'] ??= service;
      headers['request-source'] ??= service;
    }
    try {
      const id = requestId === false ? undefined : requestId();
      if (id) headers[idHeader] ??= id;
    } catch (cause) {
      return Promise.reject(new HookError(request, 'requestId provider', cause));
    }
    return next({ ...request, headers });
  };
}
