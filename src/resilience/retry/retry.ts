import type { Awaitable } from '../../core/async.js';
import { CircuitOpenError } from '../../core/errors.js';
import { Lifetime } from '../../core/lifetime.js';
import { checkOptions, checkValue, is, MAX_TIMER_MS, type Rules, required, rule } from '../../core/options.js';
import { type Backoff, exponentialBackoff } from './backoff.js';
import { RetryBudget } from './budget.js';

/** When to try again, and how often. */
export interface ScheduleOptions {
  /**
   * With `Infinity`, only the deadline, the budget or a signal ends the retries.
   * @default 2
   */
  maxRetries?: number | undefined;
  /** @default exponential from 100 ms up to 10 s, with full jitter */
  backoff?: Backoff | undefined;
  /**
   * If a failure asks for a longer wait than this, the call ends now.
   * @default 30_000
   */
  maxRetryAfterMs?: number | undefined;
  /**
   * Waits by `backoff` alone, whatever wait a failure asks for.
   * @default false
   */
  ignoreRetryAfter?: boolean | undefined;
}

export interface RetryOptions extends ScheduleOptions {
  /** A budget that calls share. By default there is none. */
  budget?: RetryBudget | undefined;
  /** @default every error but an open circuit and a cancellation */
  shouldRetry?: ((error: unknown, attempt: number) => Awaitable<boolean>) | undefined;
  onRetry?: ((error: unknown, attempt: number, waitMs: number) => Awaitable<unknown>) | undefined;
  /** Ends the call at once, with the signal's own reason. */
  signal?: AbortSignal | undefined;
}

export const BUDGET_RULE = rule('a RetryBudget', (value) => value instanceof RetryBudget);
export const SCHEDULE_RULES: Rules<ScheduleOptions> = {
  maxRetries: is.either(is.integer(0), is.oneOf(Infinity)),
  ignoreRetryAfter: is.boolean,
  backoff: is.function,
  maxRetryAfterMs: is.durationOrZero,
};

const DEFAULT_BACKOFF = exponentialBackoff({ maxMs: 10_000, jitter: 'full' });
const WAIT_RULE = required(is.durationOrZero);

/** The wait after the n-th attempt has failed, or `undefined` if there is to be no other. */
export function waitAfter(options: ScheduleOptions, attempt: number, askedMs: number | undefined): number | undefined {
  const retryAfterMs = options.ignoreRetryAfter ? undefined : askedMs;
  const { maxRetries = 2, backoff = DEFAULT_BACKOFF, maxRetryAfterMs = 30_000 } = options;
  if (attempt > maxRetries || (retryAfterMs ?? 0) > maxRetryAfterMs) return undefined;
  const waitMs = retryAfterMs ?? backoff(attempt);
  checkValue('retry', 'the result of backoff', waitMs, WAIT_RULE);
  return Math.min(waitMs, MAX_TIMER_MS);
}

/**
 * Calls `fn` until it succeeds, and rejects with its last error. An error's own `retryAfterMs` sets the wait.
 * @example const rows = await retry(() => database.query(sql), { maxRetries: 3 });
 */
export async function retry<T>(fn: (attempt: number) => Awaitable<T>, options: RetryOptions = {}): Promise<T> {
  checkValue('retry', 'fn', fn, required(is.function));
  checkOptions('retry', options, {
    ...SCHEDULE_RULES,
    budget: BUDGET_RULE,
    shouldRetry: is.function,
    onRetry: is.function,
    signal: is.signal,
  });
  const { budget, shouldRetry = isTransient, onRetry } = options;
  const lifetime = new Lifetime().follow(options.signal);
  budget?.deposit();
  try {
    for (let attempt = 1; ; attempt++) {
      try {
        lifetime.throwIfAborted();
        return await lifetime.race(Promise.resolve(fn(attempt)));
      } catch (error) {
        lifetime.throwIfAborted();
        const asked = (error as { retryAfterMs?: number } | undefined)?.retryAfterMs;
        const waitMs = (await shouldRetry(error, attempt))
          ? waitAfter(options, attempt, WAIT_RULE.test(asked) ? asked : undefined)
          : undefined;
        if (waitMs === undefined || budget?.tryWithdraw() === false) throw error;
        await onRetry?.(error, attempt, waitMs);
        await lifetime.sleep(waitMs);
      }
    }
  } finally {
    lifetime.release();
  }
}

function isTransient(error: unknown): boolean {
  return !(error instanceof CircuitOpenError) && (error as Error | undefined)?.name !== 'AbortError';
}
