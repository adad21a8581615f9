import { randomUUID } from 'node:crypto';
import { mkdir, open, readdir, readFile, rename, rm, rmdir, stat, utimes, writeFile } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { noop } from '../../../core/async.js';
import { checkOptions, checkValue, is, required } from '../../../core/options.js';
import type { CacheSize, CacheStore } from './store.js';

interface Found {
  readonly path: string;
  readonly bytes: number;
  readonly usedAt: number;
}

/** Format 1: `gatepack-cache-v1/<resource>/<caller>`, holding its expiry as a double, then the entry. */
const FOLDER = 'gatepack-cache-v1';
const EXPIRY_BYTES = 8;
const PARTIAL = '.partial';
/** A partial file this old was left by a process that died. */
const ABANDONED_MS = 60_000;
/** A sweep frees this share of the store, and the next is due when this process has written as much. */
const HEADROOM = 0.1;
const NAME_RULE = required(is.matching('hex digits', /^[0-9a-f]+$/));

/**
 * Entries in files, which outlast a restart. Several processes can share the folder: a file is written under another
 * name and then renamed, so none ever reads half of one.
 * @example createClient({ cache: { store: new DiskCacheStore('.cache') } })
 */
export class DiskCacheStore implements CacheStore {
  readonly #root: string;
  readonly #max: CacheSize;
  /** The share of the store that this process has written since its last sweep. */
  #written = Infinity;
  #sweeping: Promise<void> | undefined;

  /** @param options `maxEntries` is 10 000 by default, and `maxBytes` 256 MiB. */
  constructor(folder: string, options: { maxEntries?: number | undefined; maxBytes?: number | undefined } = {}) {
    checkValue('DiskCacheStore', 'folder', folder, required(is.text));
    checkOptions('DiskCacheStore', options, { maxEntries: is.count, maxBytes: is.count });
    this.#root = resolve(folder, FOLDER);
    this.#max = { entries: options.maxEntries ?? 10_000, bytes: options.maxBytes ?? 256 * 1024 * 1024 };
  }

  async get(resource: string, caller: string): Promise<Uint8Array | undefined> {
    const path = this.#pathOf(resource, caller);
    const file = await readFile(path).catch(ifMissing);
    if (file === undefined || file.readDoubleBE() <= Date.now()) return undefined;
    // The time of modification stands for the last use, since many file systems keep no time of access.
    await utimes(path, new Date(), new Date()).catch(noop);
    return file.subarray(EXPIRY_BYTES);
  }

  async set(resource: string, caller: string, entry: Uint8Array, ttlMs: number): Promise<void> {
    const path = this.#pathOf(resource, caller);
    const bytes = EXPIRY_BYTES + entry.length;
    if (bytes > this.#max.bytes * (1 - HEADROOM)) return rm(path, { force: true });
    await this.#write(path, entry, Date.now() + ttlMs);
    this.#written += Math.max(bytes / this.#max.bytes, 1 / this.#max.entries);
    if (this.#written < HEADROOM) return;
    this.#sweeping ??= this.#sweep().finally(() => {
      this.#sweeping = undefined;
    });
    await this.#sweeping;
  }

  delete(resource: string): Promise<void> {
    return removeFolder(this.#pathOf(resource));
  }

  clear(): Promise<void> {
    return removeFolder(this.#root);
  }

  async prune(): Promise<void> {
    for (const { path } of await this.#scan()) if ((await expiryOf(path)) <= Date.now()) await removeFile(path);
  }

  async size(): Promise<CacheSize> {
    const files = await this.#scan();
    return { entries: files.length, bytes: files.reduce((sum, file) => sum + file.bytes, 0) };
  }

  #pathOf(...names: string[]): string {
    for (const name of names) checkValue('DiskCacheStore', 'a key', name, NAME_RULE);
    return join(this.#root, ...names);
  }

  async #write(path: string, entry: Uint8Array, expiresAt: number): Promise<void> {
    const partial = `${path}.${randomUUID()}${PARTIAL}`;
    const expiry = Buffer.alloc(EXPIRY_BYTES);
    expiry.writeDoubleBE(expiresAt);
    try {
      await mkdir(dirname(path), { recursive: true, mode: 0o700 });
      await writeFile(partial, [expiry, entry], { mode: 0o600 });
      await rename(partial, path);
    } catch (error) {
      await rm(partial, { force: true }).catch(noop);
      // The folder went because the resource was deleted or swept meanwhile, and a cache may lose an entry.
      ifMissing(error);
    }
  }

  async #sweep(): Promise<void> {
    while (this.#written >= HEADROOM) {
      this.#written = 0;
      let entries = Math.max(1, this.#max.entries * (1 - HEADROOM));
      let bytes = this.#max.bytes * (1 - HEADROOM);
      for (const file of (await this.#scan()).sort((a, b) => b.usedAt - a.usedAt)) {
        entries--;
        bytes -= file.bytes;
        if (entries < 0 || bytes < 0) await removeFile(file.path);
      }
    }
  }

  async #scan(): Promise<Found[]> {
    const found: Found[] = [];
    for (const resource of await namesIn(this.#root)) {
      for (const name of await namesIn(join(this.#root, resource))) {
        const path = join(this.#root, resource, name);
        const stats = await stat(path).catch(ifMissing);
        if (stats === undefined) continue;
        if (!name.endsWith(PARTIAL)) found.push({ path, bytes: stats.size, usedAt: stats.mtimeMs });
        else if (Date.now() - stats.mtimeMs > ABANDONED_MS) await removeFile(path);
      }
    }
    return found;
  }
}

/** Another process may remove anything at any time. */
function ifMissing(error: unknown): undefined {
  if ((error as NodeJS.ErrnoException).code !== 'ENOENT') throw error;
}

async function namesIn(folder: string): Promise<string[]> {
  return ((await readdir(folder).catch(ifMissing)) ?? []).filter((name) => /^[0-9a-f]/.test(name));
}

function removeFolder(path: string): Promise<void> {
  return rm(path, { recursive: true, force: true, maxRetries: 3, retryDelay: 5 });
}

async function removeFile(path: string): Promise<void> {
  await rm(path, { force: true });
  await rmdir(dirname(path)).catch(noop);
}

async function expiryOf(path: string): Promise<number> {
  const file = await open(path).catch(ifMissing);
  try {
    return (await file?.read(Buffer.alloc(EXPIRY_BYTES)))?.buffer.readDoubleBE() || 0;
  } finally {
    await file?.close();
  }
}
