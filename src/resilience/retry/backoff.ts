import { checkOptions, is, type Rules } from '../../core/options.js';

/** How many milliseconds to wait the n-th time, counted from 1. */
export type Backoff = (attempt: number) => number;

export interface BackoffOptions {
  /**
   * The first wait.
   * @default 100
   */
  delayMs?: number | undefined;
  /**
   * No wait is longer, jitter included.
   * @default 30_000, or ten times `delayMs` if that is more
   */
  maxMs?: number | undefined;
  /**
   * Spreads out callers that failed together. `'full'` waits from 0 up to the computed time;
   * a fraction such as `0.2` waits up to that share more or less.
   * @default 'none'
   */
  jitter?: 'none' | 'full' | number | undefined;
  /** @default Math.random */
  random?: (() => number) | undefined;
}

const RULES: Rules<BackoffOptions> = {
  delayMs: is.durationOrZero,
  maxMs: is.durationOrZero,
  jitter: is.either(
    is.oneOf('none', 'full'),
    is.number('a fraction from 0 to 1', (value) => value >= 0 && value <= 1),
  ),
  random: is.function,
};

/**
 * The same wait each time.
 * @example retry(send, { backoff: constantBackoff({ delayMs: 500 }) })
 */
export function constantBackoff(options: BackoffOptions = {}): Backoff {
  checkOptions('constantBackoff', options, RULES);
  return scaled(options, () => 1);
}

/**
 * Waits `delayMs`, then twice that, then three times that.
 * @example retry(send, { backoff: linearBackoff({ delayMs: 200, maxMs: 2000 }) })
 */
export function linearBackoff(options: BackoffOptions = {}): Backoff {
  checkOptions('linearBackoff', options, RULES);
  return scaled(options, (attempt) => attempt);
}

/**
 * Waits `delayMs`, then `factor` (2) times longer each time.
 * @example retry(send, { backoff: exponentialBackoff({ delayMs: 100, jitter: 'full' }) })
 */
export function exponentialBackoff(options: BackoffOptions & { factor?: number | undefined } = {}): Backoff {
  const factorRule = is.number('a number of at least 1', (value) => value >= 1 && value < Infinity);
  checkOptions('exponentialBackoff', options, { ...RULES, factor: factorRule });
  const { factor = 2 } = options;
  return scaled(options, (attempt) => Math.min(factor ** (attempt - 1), Number.MAX_VALUE));
}

function scaled(options: BackoffOptions, growth: (attempt: number) => number): Backoff {
  const { delayMs = 100, maxMs = Math.max(30_000, delayMs * 10), jitter = 'none', random = Math.random } = options;
  return (attempt) => {
    const wait = Math.min(delayMs * growth(attempt), maxMs);
    if (jitter === 'none') return wait;
    if (jitter === 'full') return wait * random();
    // Drawn below the cap, not clipped to it, which would send half of the callers at one instant.
    const least = wait * (1 - jitter);
    return least + (Math.min(wait * (1 + jitter), maxMs) - least) * random();
  };
}
