import { steadyClock } from '../../core/clock.js';
import { contextStorage } from '../../core/context.js';
import { checkOptions, is } from '../../core/options.js';
import { callSafely } from '../../core/report.js';
import { kindOf } from '../errors.js';
import type { ClientRequest, Layer } from '../request/request.js';
import type { ClientResponse } from '../response/response.js';
import { Redactor } from './redact.js';

/** pino, bunyan, `console`, or anything else that takes fields and then a message. */
export type Logger = Record<'info' | 'warn' | 'error', (fields: object, message: string) => unknown>;

export interface LogOptions {
  /**
   * A logger, or a function that finds one for each call.
   * @default `req.log` of the request in context, where pino-http puts it, or else `console`
   */
  logger?: Logger | (() => Logger | undefined) | undefined;
  /**
   * `'problems'` logs only calls that failed or were slow.
   * @default 'all'
   */
  calls?: 'all' | 'problems' | undefined;
  /** @default 1000 */
  slowMs?: number | undefined;
  /** @default false */
  headers?: boolean | undefined;
  /**
   * How many characters of each body to log. JSON, forms and plain text are logged; of others, only the size.
   * @default 0
   */
  maxBodyLength?: number | undefined;
  /** Names of headers and body fields to hide, besides those that look like credentials. */
  redact?: readonly string[] | undefined;
}

const LOGGER_RULE = is.withMethods('a logger with info, warn and error', 'info', 'warn', 'error');

/**
 * Logs one line for each call. A query is never logged.
 * @example createClient({ use: [logLayer({ calls: 'problems' })] })
 */
export function logLayer(given: Logger | LogOptions = {}): Layer {
  const options = LOGGER_RULE.test(given) ? { logger: given as Logger } : (given as LogOptions);
  checkOptions('log', options, {
    logger: is.either(LOGGER_RULE, is.function),
    calls: is.oneOf('all', 'problems'),
    slowMs: is.timeout,
    headers: is.boolean,
    maxBodyLength: is.integer(0),
    redact: is.listOf(is.text),
  });
  const { logger = loggerInContext, calls = 'all', slowMs = 1000, headers = false, maxBodyLength = 0 } = options;
  const hidden = new Set(options.redact?.map((name) => name.toLowerCase()));

  function details(asked: ClientRequest, response: ClientResponse | undefined): object {
    const { request = asked, content = undefined } = response ? response.internals : {};
    const redactor = new Redactor(request.headers, request.call.isPrivate, hidden);
    return {
      ...(headers && {
        requestHeaders: redactor.headers(request.headers),
        responseHeaders: response && redactor.headers(response.headers),
      }),
      ...(maxBodyLength > 0 && {
        requestBody: redactor.body(asked.body, asked.headers, maxBodyLength),
        responseBody: response && redactor.body(content, response.headers, maxBodyLength),
      }),
    };
  }

  function write(request: ClientRequest, durationMs: number, response?: ClientResponse, error?: string): void {
    const { method, call } = request;
    const status = response?.status;
    const level =
      status === undefined || status >= 500 ? 'error' : status >= 400 || durationMs >= slowMs ? 'warn' : 'info';
    if (level === 'info' && calls === 'problems') return;
    const url = request.url.origin + request.url.pathname;
    const { requestId } = contextStorage.getStore() ?? {};
    const summary = {
      client: call.client,
      method,
      url,
      status,
      error,
      durationMs,
      attempts: call.attempts,
      cacheStatus: response?.cacheStatus,
      requestId,
    };
    const fields = headers || maxBodyLength > 0 ? { ...summary, ...details(request, response) } : summary;
    const target = (LOGGER_RULE.test(logger) ? (logger as Logger) : (logger as () => Logger | undefined)()) ?? console;
    target[level](fields, `${method} ${url} ${status ?? error} in ${durationMs} ms`);
  }

  return async (request, next) => {
    const startedAt = steadyClock.now();
    const log = (response?: ClientResponse, error?: string) =>
      callSafely(
        'The logger',
        (durationMs) => write(request, durationMs, response, error),
        Math.round(steadyClock.now() - startedAt),
      );
    try {
      const response = await next(request);
      log(response);
      return response;
    } catch (error) {
      log(undefined, kindOf(error));
      throw error;
    }
  };
}

function loggerInContext(): Logger | undefined {
  const log = contextStorage.getStore()?.logHolder?.log;
  return LOGGER_RULE.test(log) ? (log as Logger) : undefined;
}
