import { type Clock, steadyClock } from '../../core/clock.js';
import { checkOptions, is } from '../../core/options.js';
import { TOKEN_SLACK } from '../limits/rate-store.js';

export interface RetryBudgetOptions {
  /**
   * How many tokens there are at first, and at most. Each retry takes one.
   * @default 20
   */
  tokens?: number;
  /** @default 10 */
  perSecond?: number;
  /**
   * What each first attempt earns.
   * @default 0.1
   */
  perCall?: number;
  /** @default a monotonic clock */
  clock?: Clock;
}

/** Keeps retries to a share of the traffic, so that they cannot multiply the load on something that is down. */
export class RetryBudget {
  readonly #settings: Required<RetryBudgetOptions>;
  #tokens: number;
  #at: number;

  constructor(options: RetryBudgetOptions = {}) {
    checkOptions('RetryBudget', options, {
      tokens: is.count,
      perSecond: is.nonNegative,
      perCall: is.nonNegative,
      clock: is.clock,
    });
    const { tokens = 20, perSecond = 10, perCall = 0.1, clock = steadyClock } = options;
    this.#settings = { tokens, perSecond, perCall, clock };
    this.#tokens = tokens;
    this.#at = clock.now();
  }

  get tokens(): number {
    const { tokens, perSecond, clock } = this.#settings;
    const now = clock.now();
    this.#tokens = Math.min(tokens, this.#tokens + ((now - this.#at) * perSecond) / 1000);
    this.#at = now;
    return this.#tokens;
  }

  /** Counts a first attempt. */
  deposit(): void {
    this.#tokens += this.#settings.perCall;
  }

  /** Takes the token for one retry, if there is one. */
  tryWithdraw(): boolean {
    if (this.tokens < 1 - TOKEN_SLACK) return false;
    this.#tokens--;
    return true;
  }
}
