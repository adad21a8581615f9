import { type Clock, steadyClock } from '../../core/clock.js';
import { checkOptions, is } from '../../core/options.js';
import { TokenBucket } from '../limits/token-bucket.js';

export interface RetryBudgetOptions {
  /**
   * How many tokens there are at first, and at most. Each retry takes one.
   * @default 20
   */
  tokens?: number | undefined;
  /** @default 10 */
  perSecond?: number | undefined;
  /**
   * What each first attempt earns.
   * @default 0.1
   */
  perCall?: number | undefined;
  /** @default a monotonic clock */
  clock?: Clock | undefined;
}

/**
 * Keeps retries to a share of the traffic, so that they cannot multiply the load on something that is down.
 * @example createClient({ retry: { budget: new RetryBudget({ tokens: 50 }) } })
 */
export class RetryBudget {
  readonly #bucket: TokenBucket;
  readonly #perCall: number;
  readonly #clock: Clock;

  constructor(options: RetryBudgetOptions = {}) {
    checkOptions('RetryBudget', options, {
      tokens: is.count,
      perSecond: is.nonNegative,
      perCall: is.nonNegative,
      clock: is.clock,
    });
    const { tokens = 20, perSecond = 10, perCall = 0.1, clock = steadyClock } = options;
    this.#bucket = new TokenBucket({ limit: perSecond, windowMs: 1000, burst: tokens }, clock.now());
    this.#perCall = perCall;
    this.#clock = clock;
  }

  get tokens(): number {
    return this.#bucket.refill(this.#clock.now());
  }

  /** Counts a first attempt. */
  deposit(): void {
    this.#bucket.tokens += this.#perCall;
  }

  /** Takes the token for one retry, if there is one. */
  tryWithdraw(): boolean {
    this.#bucket.refill(this.#clock.now());
    return this.#bucket.tryTake();
  }
}
