import { LRUCache } from 'lru-cache';
import { steadyClock } from '../../../core/clock.js';
import { checkOptions, is } from '../../../core/options.js';
import type { CacheSize, CacheStore } from './store.js';

interface Item {
  readonly resource: string;
  readonly entry: Uint8Array;
  readonly expiresAt: number;
}

/** About what the keys and the bookkeeping of one entry take. */
const OVERHEAD_BYTES = 600;

/**
 * Entries in this process. When it is full, those used longest ago go.
 * @example createClient({ cache: { store: new MemoryCacheStore({ maxEntries: 1000 }) } })
 */
export class MemoryCacheStore implements CacheStore {
  readonly #items: LRUCache<string, Item>;
  readonly #keysByResource = new Map<string, Set<string>>();

  /** @param options `maxEntries` is 10 000 by default, and `maxBytes` 64 MiB. */
  constructor(options: { maxEntries?: number | undefined; maxBytes?: number | undefined } = {}) {
    checkOptions('MemoryCacheStore', options, { maxEntries: is.integer(1, 10_000_000), maxBytes: is.count });
    this.#items = new LRUCache({
      max: options.maxEntries ?? 10_000,
      maxSize: options.maxBytes ?? 64 * 1024 * 1024,
      sizeCalculation: ({ entry }) => entry.length + OVERHEAD_BYTES,
      dispose: ({ resource }, key) => {
        const keys = this.#keysByResource.get(resource);
        if (keys?.delete(key) && keys.size === 0) this.#keysByResource.delete(resource);
      },
    });
  }

  get(resource: string, caller: string): Uint8Array | undefined {
    const item = this.#items.get(resource + caller);
    return item !== undefined && item.expiresAt > steadyClock.now() ? item.entry : undefined;
  }

  set(resource: string, caller: string, entry: Uint8Array, ttlMs: number): void {
    const key = resource + caller;
    this.#items.set(key, { resource, entry, expiresAt: steadyClock.now() + ttlMs });
    // One that is larger than the whole store is not taken.
    if (this.#items.has(key))
      this.#keysByResource.set(resource, (this.#keysByResource.get(resource) ?? new Set<string>()).add(key));
  }

  delete(resource: string): void {
    for (const key of this.#keysByResource.get(resource) ?? []) this.#items.delete(key);
  }

  clear(): void {
    this.#items.clear();
  }

  prune(): void {
    const now = steadyClock.now();
    for (const [key, { expiresAt }] of [...this.#items]) if (expiresAt <= now) this.#items.delete(key);
  }

  size(): CacheSize {
    return { entries: this.#items.size, bytes: this.#items.calculatedSize };
  }
}
