import { randomUUID } from 'node:crypto';
import { checkValue, is, required } from '../../../core/options.js';
import type { CacheStore } from './store.js';

/** The part of a Keyv that the adapter uses. */
export interface KeyvLike {
  get(key: string): Promise<unknown>;
  set(key: string, value: string, ttlMs?: number): Promise<unknown>;
  delete(key: string): Promise<unknown>;
  clear(): Promise<unknown>;
}

/**
 * Entries in any back end that Keyv has. Give it a Keyv with a namespace of its own, since `clear` clears all of it.
 *
 * Format 1: Keyv cannot delete by prefix, so `v1:<resource>` holds `<stamp> <expiry>`, and `v1:<resource>:<caller>` holds
 * `<stamp> <entry in base64>`. An entry counts only while the stamps match, so deleting the first ends them all.
 * @example createClient({ cache: { store: new KeyvCacheStore(new Keyv({ namespace: 'http' })) } })
 */
export class KeyvCacheStore implements CacheStore {
  readonly #keyv: KeyvLike;

  constructor(keyv: KeyvLike) {
    checkValue('KeyvCacheStore', 'keyv', keyv, required(is.withMethods('a Keyv', 'get', 'set', 'delete', 'clear')));
    this.#keyv = keyv;
  }

  async get(resource: string, caller: string): Promise<Uint8Array | undefined> {
    const [[current], [stamp, entry]] = await Promise.all([this.#pair(resource), this.#pair(`${resource}:${caller}`)]);
    return entry !== undefined && stamp === current ? Buffer.from(entry, 'base64') : undefined;
  }

  async set(resource: string, caller: string, entry: Uint8Array, ttlMs: number): Promise<void> {
    let [stamp, expiry] = await this.#pair(resource);
    // A stamp is never written back, which could undo a delete. One that would expire too soon is replaced.
    if (stamp === undefined || !(Number(expiry) >= Date.now() + ttlMs)) {
      stamp = randomUUID();
      await this.#keyv.set(`v1:${resource}`, `${stamp} ${Date.now() + 4 * ttlMs}`, 4 * ttlMs);
    }
    await this.#keyv.set(`v1:${resource}:${caller}`, `${stamp} ${Buffer.from(entry).toString('base64')}`, ttlMs);
  }

  delete(resource: string): Promise<unknown> {
    return this.#keyv.delete(`v1:${resource}`);
  }

  clear(): Promise<unknown> {
    return this.#keyv.clear();
  }

  async #pair(key: string): Promise<(string | undefined)[]> {
    const value = await this.#keyv.get(`v1:${key}`);
    return typeof value === 'string' ? value.split(' ') : [];
  }
}
