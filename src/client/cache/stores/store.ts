import type { Awaitable } from '../../../core/async.js';
import { is } from '../../../core/options.js';

export interface CacheSize {
  entries: number;
  bytes: number;
}

/** Keeps bytes under a resource and a caller, each 64 hex digits. It may drop an entry at any time. */
export interface CacheStore {
  get(resource: string, caller: string): Awaitable<Uint8Array | undefined>;
  /** The entry is of no use after `ttlMs`, a whole number above 0. */
  set(resource: string, caller: string, entry: Uint8Array, ttlMs: number): Awaitable<unknown>;
  /** Drops every caller's entry. */
  delete(resource: string): Awaitable<unknown>;
  clear(): Awaitable<unknown>;
  /** Frees the room of expired entries. */
  prune?(): Awaitable<unknown>;
  size?(): Awaitable<CacheSize | undefined>;
}

export const CACHE_STORE_RULE = is.withMethods('a cache store', 'get', 'set', 'delete', 'clear');
