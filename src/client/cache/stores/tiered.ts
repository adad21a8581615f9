import { andThen, type MaybePromise } from '../../../core/async.js';
import { checkOptions, checkValue, is, required } from '../../../core/options.js';
import { CACHE_STORE_RULE, type CacheSize, type CacheStore } from './store.js';

/** Names the method by which the cache reaches the tiers. It is not public. */
export const TIERS = Symbol('tiers');

/**
 * A quick store in front of a large or shared one.
 * @example new TieredCacheStore(new MemoryCacheStore(), new RedisCacheStore(redis))
 */
export class TieredCacheStore implements CacheStore {
  readonly #near: CacheStore;
  readonly #far: CacheStore;
  readonly #nearTtlMs: number;
  /** Rises with each change, so that a slow read cannot copy forward what has been replaced since. */
  #changes = 0;

  /**
   * @param options `nearTtlMs`, 10 000 by default, is how long the near store keeps an entry, and so how long it can
   * miss a change that another process made to the far one.
   */
  constructor(near: CacheStore, far: CacheStore, options: { nearTtlMs?: number | undefined } = {}) {
    checkValue('TieredCacheStore', 'near', near, required(CACHE_STORE_RULE));
    checkValue('TieredCacheStore', 'far', far, required(CACHE_STORE_RULE));
    checkOptions('TieredCacheStore', options, { nearTtlMs: is.count });
    this.#near = near;
    this.#far = far;
    this.#nearTtlMs = options.nearTtlMs ?? 10_000;
  }

  /**
   * The same tiers, each wrapped. The cache guards them one by one, so that either can serve while the other is down.
   */
  [TIERS](wrap: (tier: CacheStore) => CacheStore): TieredCacheStore {
    return new TieredCacheStore(wrap(this.#near), wrap(this.#far), { nearTtlMs: this.#nearTtlMs });
  }

  get(resource: string, caller: string): MaybePromise<Uint8Array | undefined> {
    return andThen(
      this.#near.get(resource, caller),
      (entry): MaybePromise<Uint8Array | undefined> => entry ?? this.#bringNear(resource, caller),
    );
  }

  async set(resource: string, caller: string, entry: Uint8Array, ttlMs: number): Promise<void> {
    this.#changes++;
    await Promise.all([
      this.#near.set(resource, caller, entry, Math.min(ttlMs, this.#nearTtlMs)),
      this.#far.set(resource, caller, entry, ttlMs),
    ]);
  }

  delete(resource: string): Promise<unknown> {
    return this.#both((tier) => tier.delete(resource));
  }

  clear(): Promise<unknown> {
    return this.#both((tier) => tier.clear());
  }

  prune(): Promise<unknown> {
    return this.#both((tier) => tier.prune?.());
  }

  /** The far store's, since it holds everything. */
  async size(): Promise<CacheSize | undefined> {
    return this.#far.size?.();
  }

  async #bringNear(resource: string, caller: string): Promise<Uint8Array | undefined> {
    const changes = this.#changes;
    const entry = await this.#far.get(resource, caller);
    if (entry !== undefined && changes === this.#changes)
      await this.#near.set(resource, caller, entry, this.#nearTtlMs);
    return entry;
  }

  /** The near store goes again at the end, since a read may have refilled it while the far one was at work. */
  async #both(work: (tier: CacheStore) => unknown): Promise<void> {
    this.#changes++;
    try {
      await Promise.all([this.#near, this.#far].map(async (tier) => work(tier)));
    } finally {
      this.#changes++;
      await work(this.#near);
    }
  }
}
