import { andThen, type MaybePromise, withTimeout } from '../../core/async.js';
import { StoreError } from '../../core/errors.js';
import { events } from '../../core/events.js';
import { report } from '../../core/report.js';
import type { ClientRequest } from '../request/request.js';
import { decodeEntry, encodeEntry, type Stored } from './entry.js';
import type { Key } from './key.js';
import type { CacheSettings } from './options.js';
import { guarded } from './stores/guarded.js';
import { MemoryCacheStore } from './stores/memory.js';
import type { CacheStore } from './stores/store.js';

const MAX_VARIANTS = 8;

/** The store as the cache sees it: it deals in responses, and whatever goes wrong is a miss and a report. */
export class ResponseStore {
  readonly #settings: CacheSettings;
  readonly #store: CacheStore;

  constructor(settings: CacheSettings) {
    this.#settings = settings;
    this.#store = guarded(settings.store, settings.storeTimeoutMs, (cause) => {
      report(new StoreError('store_failed', 'The cache store failed.', cause), settings.onError);
    });
  }

  read({ resource, caller }: Key): MaybePromise<Stored[]> {
    const { clock } = this.#settings;
    return andThen(this.#store.get(resource, caller), (bytes) => {
      try {
        const now = clock.now();
        return bytes == null ? [] : decodeEntry(bytes).filter((stored) => stored.keepUntil > now);
      } catch (cause) {
        report(new StoreError('store_failed', 'A cache entry could not be read.', cause), this.#settings.onError);
        return [];
      }
    });
  }

  /** Replaces a key's variants with what `change` makes of them, unless it gives `undefined`. */
  async revise(key: Key, client: string, change: (variants: Stored[]) => Stored[] | undefined): Promise<void> {
    const { clock } = this.#settings;
    await andThen(this.read(key), (before) => {
      const variants = change(before)?.slice(0, MAX_VARIANTS);
      if (variants === undefined) return undefined;
      const ttlMs = Math.ceil(Math.max(1, ...variants.map((stored) => stored.keepUntil - clock.now())));
      return Promise.resolve(this.#store.set(key.resource, key.caller, encodeEntry(variants), ttlMs));
    });
    this.publishSize(client);
  }

  async drop(resource: string, client: string): Promise<void> {
    await this.#store.delete(resource);
    this.publishSize(client);
  }

  /** Only a store in memory knows its size for nothing. */
  publishSize(client: string): void {
    const { store } = this.#settings;
    if (events.hasSubscribers && store instanceof MemoryCacheStore)
      events.publish({ type: 'client_cache_size', client, ...store.size() });
  }
}

/** Waits for the store no longer than a third of the call's time, so that a slow store cannot fail it. */
export function withinCallTime<T>(work: MaybePromise<T>, { lifetime }: ClientRequest, otherwise: T): MaybePromise<T> {
  if (!(work instanceof Promise)) return work;
  return withTimeout(work, Math.max(1, lifetime.remainingMs / 3), 'The store').catch(() => otherwise);
}
