import { CachedKeyStore, hashKey, issueKey, MemoryKeyStore } from 'gatepack';
import { describe, expect, test, vi } from 'vitest';
import { deferred, fakeClock, never } from '../support/time.js';
import { keyStoreContract } from './key-store-contract.js';

describe('MemoryKeyStore', () => keyStoreContract(() => new MemoryKeyStore()));

describe('CachedKeyStore', () => {
  keyStoreContract(() => new CachedKeyStore(new MemoryKeyStore()));

  const row = { companyId: 'acme' };
  function cached(options) {
    const clock = fakeClock();
    const findByHash = vi.fn(async (hash) => (hash.startsWith('good') ? row : null));
    return { clock, findByHash, store: new CachedKeyStore({ findByHash }, { clock, onError() {}, ...options }) };
  }

  test('concurrent misses make one look-up, and hits are synchronous until the TTL', async () => {
    const { store, findByHash, clock } = cached();
    expect(await Promise.all([store.findByHash('good'), store.findByHash('good')])).toEqual([row, row]);
    clock.advance(29_999);
    expect(store.findByHash('good')).toBe(row);
    expect(findByHash).toHaveBeenCalledTimes(1);
    clock.advance(1);
    expect(store.findByHash('good')).toBeInstanceOf(Promise);
  });

  test('unknown keys are remembered briefly, and a flood of them evicts no good key', async () => {
    const { store, clock } = cached({ maxKeys: 2, maxUnknownKeys: 5 });
    await store.findByHash('good');
    for (let i = 0; i < 100; i++) await store.findByHash(`junk ${i}`);
    expect([store.findByHash('good'), store.findByHash('junk 99')]).toEqual([row, undefined]);
    expect(store.findByHash('junk 0')).toBeInstanceOf(Promise);
    clock.advance(2000);
    expect(store.findByHash('junk 99')).toBeInstanceOf(Promise);
  });

  test('the key used longest ago makes room', async () => {
    const { store } = cached({ maxKeys: 2 });
    for (const hash of ['good 1', 'good 2', 'good 1', 'good 3']) await store.findByHash(hash);
    expect(store.findByHash('good 1')).toBe(row);
    expect(store.findByHash('good 2')).toBeInstanceOf(Promise);
  });

  test('a look-up that races a revocation does not put the old record back', async () => {
    const inner = new MemoryKeyStore();
    const store = new CachedKeyStore(inner);
    const { record } = await issueKey(inner, { name: 'ci', companyId: 'acme' });
    const slow = deferred();
    vi.spyOn(inner, 'findByHash').mockReturnValueOnce(slow.promise);
    const racing = store.findByHash(record.hash);
    await inner.revoke(record.id);
    expect((await store.findByHash(record.hash)).revokedAt).toBeDefined();
    slow.resolve(record);
    await racing;
    expect(store.findByHash(record.hash).revokedAt).toBeDefined();
  });

  test('a key that was unknown works as soon as it is created', async () => {
    const inner = new MemoryKeyStore();
    const store = new CachedKeyStore(inner);
    const { record } = await issueKey(new MemoryKeyStore(), { name: 'ci', companyId: 'acme' });
    expect(store.findByHash(record.hash)).toBeUndefined();
    await inner.create(record);
    expect(store.findByHash(record.hash)).toEqual(record);
  });

  test('by default an outage is an error, and a look-up that hung holds up no later one', async () => {
    const { store, findByHash, clock } = cached({ timeoutMs: 10 });
    await store.findByHash('good');
    clock.advance(30_000);
    findByHash.mockImplementationOnce(never);
    await expect(store.findByHash('good')).rejects.toMatchObject({ code: 'timeout' });
    expect(await store.findByHash('good')).toBe(row);
  });

  test('staleIfErrorMs serves a known key through an outage, up to its bound, and reports it', async () => {
    const onError = vi.fn();
    const { store, findByHash, clock } = cached({ staleIfErrorMs: 60_000, onError });
    await store.findByHash('good');
    findByHash.mockRejectedValue(new Error('down'));
    clock.advance(89_999);
    expect(await store.findByHash('good')).toBe(row);
    expect(onError.mock.calls).toMatchObject([[{ code: 'store_failed', cause: { message: 'down' } }]]);
    await expect(store.findByHash('good, but never seen')).rejects.toThrow('down');
    clock.advance(1);
    await expect(store.findByHash('good')).rejects.toThrow('down');
  });

  test("over the user's own table it can be told of a change, and says what the table cannot do", async () => {
    const { store } = cached();
    await store.findByHash('good');
    store.invalidate('good');
    expect(store.findByHash('good')).toBeInstanceOf(Promise);
    await expect(store.revoke(hashKey('a'))).rejects.toThrow('has no revoke method');
  });

  test('a store that has stopped answering is asked only once a second, until it answers', async () => {
    const { store, findByHash, clock } = cached({ timeoutMs: 1 });
    findByHash.mockImplementation(never);
    for (let i = 0; i < 30; i++) await expect((async () => store.findByHash('good'))()).rejects.toThrow();
    expect(findByHash).toHaveBeenCalledTimes(16);
    findByHash.mockResolvedValue(row);
    clock.advance(1000);
    expect([await store.findByHash('good'), await store.findByHash('good 2')]).toEqual([row, row]);
  });
});
