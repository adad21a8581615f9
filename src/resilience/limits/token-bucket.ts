/** A bucket that holds `burst` tokens, and gains `limit` of them evenly over each `windowMs`. */
export interface TokenRate {
  readonly limit: number;
  readonly windowMs: number;
  readonly burst: number;
}

/** Absorbs rounding, so that a token is there at the very moment that Retry-After named. */
export const TOKEN_SLACK = 1e-7;

/** How long a bucket takes to gain so many tokens. */
export function msToGain(tokens: number, { limit, windowMs }: TokenRate): number {
  return (tokens * windowMs) / limit;
}

/** Starts full. It has no timer: its owner calls `refill` with the time before it looks at the tokens. */
export class TokenBucket {
  rate: TokenRate;
  tokens: number;
  #refilledAt: number;

  constructor(rate: TokenRate, now: number) {
    this.rate = rate;
    this.tokens = rate.burst;
    this.#refilledAt = now;
  }

  /** Adds what has accrued since the last refill, and returns the tokens. */
  refill(now: number, capacity = this.rate.burst): number {
    const { limit, windowMs } = this.rate;
    this.tokens = Math.min(capacity, this.tokens + (Math.max(0, now - this.#refilledAt) * limit) / windowMs);
    this.#refilledAt = now;
    return this.tokens;
  }

  /** Takes `cost` tokens if they are there, and none if they are not. */
  tryTake(cost = 1): boolean {
    if (this.tokens < cost - TOKEN_SLACK) return false;
    this.tokens -= cost;
    return true;
  }
}
