import { checkOptions, is } from '../../core/options.js';
import type { RateLimitQuota, RateLimitResult, RateLimitStore } from '../../resilience/limits/rate-store.js';
import { TOKEN_SLACK } from '../../resilience/limits/token-bucket.js';
import { Connection, DEFAULT_KEY_PREFIX, LUA_NOW, type RedisClient, script } from './connection.js';

// Format 1: "<tokens used> <when, in ms>". A bucket expires when it would be full again. A refusal writes nothing.
const TAKE = script(`${LUA_NOW}
local rate, burst, cost = ARGV[1] / ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
local used, at = string.match(redis.call('GET', KEYS[1]) or '0 0', '^(%S+) (%S+)$')
used = math.max(0, used - math.max(0, now - at) * rate)
local allowed = used + cost <= burst + ${TOKEN_SLACK}
if allowed then
  used = used + cost
  redis.call('SET', KEYS[1], string.format('%.17g %.3f', used, now), 'PX', string.format('%.0f', used / rate + 1000))
end
return string.format('%d %.17g', allowed and 1 or 0, math.max(0, burst - used))`);

/** Rate limits that a whole fleet shares, exactly, at one round trip for each request. */
export class RedisRateLimitStore implements RateLimitStore {
  readonly #connection: Connection;
  readonly #prefix: string;

  /** @param options `prefix` starts every key, and is `gatepack:` by default. */
  constructor(redis: RedisClient, options: { prefix?: string } = {}) {
    this.#connection = new Connection('RedisRateLimitStore', redis);
    checkOptions('RedisRateLimitStore', options, { prefix: is.text });
    this.#prefix = `${options.prefix ?? DEFAULT_KEY_PREFIX}rate:v1:`;
  }

  async take(key: string, { limit, windowMs, burst }: RateLimitQuota, cost: number): Promise<RateLimitResult> {
    const reply = await this.#connection.run(TAKE, this.#prefix + key, [limit, windowMs, burst, cost].map(String));
    const [allowed, remaining] = String(reply).split(' ');
    return { allowed: allowed === '1', remaining: Number(remaining) };
  }
}
