import type { Awaitable } from '../../core/async.js';
import { TimeoutError } from '../../core/errors.js';
import { events } from '../../core/events.js';
import { parseRetryAfter } from '../../core/http-date.js';
import { checkOptions, is, optionError, type Rules } from '../../core/options.js';
import { RetryBudget, type RetryBudgetOptions } from '../../resilience/retry/budget.js';
import { SCHEDULE_RULES, type ScheduleOptions, waitAfter } from '../../resilience/retry/retry.js';
import { isOutage, NetworkError } from '../errors.js';
import { neverSent } from '../exchange.js';
import { type ClientRequest, infoOf, isReplayable, type Layer, type Next, withHeaders } from '../request.js';
import { ClientResponse } from '../response.js';
import { runHook } from '../run-hook.js';

/** An attempt that has ended, with a response or an error. */
export interface Attempt {
  readonly request: ClientRequest;
  /** Counted from 1. */
  readonly attempt: number;
  readonly response?: ClientResponse;
  readonly error?: NetworkError | TimeoutError;
}

export type BeforeRetry = (failed: Attempt & { readonly waitMs: number }) => Awaitable<unknown>;

export interface ClientRetryOptions extends ScheduleOptions {
  /**
   * Options for a budget, one to share, or `false` for none.
   * @default 20 tokens, 10 more each second, and 0.1 for each call
   */
  budget?: RetryBudget | RetryBudgetOptions | false | undefined;
  /**
   * Retry only these.
   * @default 408, 429, and 500 and up but for 501
   */
  statuses?: readonly number[] | undefined;
  /** Retry the default statuses, less these. */
  exceptStatuses?: readonly number[] | undefined;
  /** Decides in place of the statuses, or returns `undefined` for the default. It cannot make a POST safe to resend. */
  shouldRetry?: ((attempt: Attempt) => Awaitable<boolean | undefined>) | undefined;
  /** Called when a failure would be retried but tries, budget or time have run out. It may return a response. */
  onExhausted?: ((last: Attempt) => Awaitable<unknown>) | undefined;
}

export const STATUSES_RULE = is.listOf(is.integer(100, 999));

export const RETRY_RULES: Rules<ClientRetryOptions> = {
  ...SCHEDULE_RULES,
  budget: is.either(is.object, is.oneOf(false)),
  statuses: STATUSES_RULE,
  exceptStatuses: STATUSES_RULE,
  shouldRetry: is.function,
  onExhausted: is.function,
};

const IDEMPOTENT_METHODS = new Set(['GET', 'HEAD', 'PUT', 'DELETE', 'OPTIONS', 'TRACE', 'QUERY']);

export function budgetOf(given: ClientRetryOptions['budget']): RetryBudget | false {
  return given === false || given instanceof RetryBudget ? given : new RetryBudget(given);
}

/** Sends a request again when it failed in a way that may pass, and sending it again is safe. */
export function retryLayer(options: ClientRetryOptions = {}, beforeRetry: readonly BeforeRetry[] = []): Layer {
  checkOptions('retry', options, RETRY_RULES);
  const { statuses, exceptStatuses, shouldRetry, onExhausted } = options;
  if (statuses !== undefined && exceptStatuses !== undefined)
    throw optionError('retry', 'give statuses or exceptStatuses, not both.');
  const budget = budgetOf(options.budget) || undefined;
  const isTransient = (status: number) =>
    statuses?.includes(status) ??
    ((status === 408 || status === 429 || isOutage(status)) && !exceptStatuses?.includes(status));

  async function deservesRetry(last: Attempt): Promise<boolean> {
    if (!isSafeToResend(last)) return false;
    const chosen = shouldRetry && (await runHook(last.request, 'shouldRetry', () => shouldRetry(last)));
    return chosen ?? (last.response === undefined || isTransient(last.response.status));
  }

  function nextWait({ request, attempt, response }: Attempt): number | undefined {
    const waitMs = waitAfter(options, attempt, response && parseRetryAfter(response.headers as Record<string, string>));
    if (waitMs === undefined || waitMs >= request.lifetime.remainingMs) return undefined;
    const allowed = budget?.tryWithdraw() ?? true;
    if (events.hasSubscribers) {
      const call = infoOf(request);
      events.publish(allowed ? { type: 'client_retry', call, waitMs } : { type: 'client_budget_exhausted', call });
    }
    return allowed ? waitMs : undefined;
  }

  async function retryUntilDone(first: Attempt, next: Next): Promise<ClientResponse> {
    const { request } = first;
    let last = first;
    try {
      while (await deservesRetry(last)) {
        const waitMs = nextWait(last);
        if (waitMs === undefined) {
          const substitute = onExhausted && (await runHook(request, 'onExhausted', () => onExhausted(last)));
          if (!(substitute instanceof ClientResponse) || substitute === last.response) break;
          last.response?.discard();
          return substitute;
        }
        for (const hook of beforeRetry) await runHook(request, 'beforeRetry hook', () => hook({ ...last, waitMs }));
        last.response?.discard();
        await request.lifetime.sleep(waitMs);
        const attempt = last.attempt + 1;
        last = await next(withHeaders(request, { 'x-retry-attempt': String(last.attempt) })).then(
          (response) => ({ request, attempt, response }),
          (error) => failedAttempt(request, attempt, error),
        );
      }
    } catch (error) {
      last.response?.discard();
      throw error;
    }
    if (last.response === undefined) throw last.error;
    return last.response;
  }

  return (request, next) => {
    budget?.deposit();
    return next(request).then(
      (response) =>
        shouldRetry !== undefined || isTransient(response.status)
          ? retryUntilDone({ request, attempt: 1, response }, next)
          : response,
      (error) => retryUntilDone(failedAttempt(request, 1, error), next),
    );
  };
}

/** Any other error is thrown on: an open circuit, a limit, a hook's error, or the end of the whole call. */
function failedAttempt(request: ClientRequest, attempt: number, error: unknown): Attempt {
  if (request.lifetime.aborted || !(error instanceof NetworkError || error instanceof TimeoutError)) throw error;
  return { request, attempt, error };
}

function isSafeToResend({ request, response, error }: Attempt): boolean {
  if (!isReplayable(request)) return false;
  if (request.idempotent ?? (IDEMPOTENT_METHODS.has(request.method) || Boolean(request.headers['idempotency-key'])))
    return true;
  if (error === undefined) return response?.status === 429;
  return error instanceof NetworkError ? !error.sent : neverSent.has(error);
}
