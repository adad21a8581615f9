import { hashKey, importKey, issueKey, revokeKey, rotateKey } from 'gatepack';
import { expect, test } from 'vitest';

const HOUR = 3_600_000;
const grant = { name: 'ci', companyId: 'acme' };
const inAnHour = () => new Date(Date.now() + HOUR);

/** What every key store does. `open` gives an empty one. */
export function keyStoreContract(open) {
  test('a key is found by its id and by its hash, exactly as it was made', async () => {
    const store = await open();
    const awkward = `Robert'); DROP TABLE "keys"; -- $1 ? \\ Zoë 😀`;
    const full = {
      name: awkward,
      companyId: awkward,
      orgId: '007',
      projectId: 'p',
      permissions: ['a:*', '{"NULL",\\}'],
      expiresAt: inAnHour(),
    };
    for (const options of [grant, full, { ...grant, expiresAt: new Date('9999-12-31T23:59:59Z') }]) {
      const { key, record } = await issueKey(store, options);
      expect(record).toMatchObject({ ...options, active: true });
      expect(await store.get(record.id)).toStrictEqual(record);
      expect(await store.findByHash(hashKey(key))).toStrictEqual(record);
    }
    expect((await store.list({ companyId: awkward })).keys).toHaveLength(1);
    expect([await store.get('none'), await store.get('\0'), await store.findByHash(hashKey('none'))]).toEqual([
      undefined,
      undefined,
      undefined,
    ]);
  });

  test('a batch with one taken hash stores nothing', async () => {
    const store = await open();
    const first = await importKey(store, { ...grant, hash: hashKey('a').toUpperCase() });
    await expect(importKey(store, { ...grant, key: 'a' })).rejects.toMatchObject({ code: 'key_exists' });
    const fresh = { ...first, id: 'b', hash: hashKey('b') };
    for (const clash of [
      { ...first, id: 'c' },
      { ...fresh, id: 'c' },
      { ...fresh, hash: hashKey('c') },
    ]) {
      await expect(store.create([fresh, clash])).rejects.toMatchObject({ code: 'key_exists' });
    }
    expect((await store.list()).keys).toEqual([first]);
    await store.create([fresh]);
    expect(await store.get('b')).toEqual(fresh);
  });

  test("a tenant's keys come in pages, oldest first, even while keys are deleted", async () => {
    const store = await open();
    const ids = [];
    for (let i = 0; i < 6; i++) {
      ids.push((await issueKey(store, { ...grant, orgId: i % 2 ? 'eu' : 'us', projectId: `p${i}` })).record.id);
      await issueKey(store, { ...grant, companyId: 'other' });
    }
    const idsOf = (page) => page.keys.map((key) => key.id);
    expect(idsOf(await store.list({ companyId: 'acme', orgId: 'eu' }))).toEqual([ids[1], ids[3], ids[5]]);
    expect(idsOf(await store.list({ projectId: 'p2' }))).toEqual([ids[2]]);
    const first = await store.list({ companyId: 'acme', limit: 3 });
    await store.delete(ids[2]);
    const second = await store.list({ companyId: 'acme', limit: 3, cursor: first.nextCursor });
    expect([...idsOf(first), ...idsOf(second)]).toEqual(ids);
    expect(second.nextCursor).toBeUndefined();
    await expect(store.list({ company: 'acme' })).rejects.toThrow('Did you mean "companyId"?');
  });

  test('update changes what it names, and a look-up sees it at once', async () => {
    const store = await open();
    const { record } = await issueKey(store, { ...grant, permissions: ['a'], expiresAt: inAnHour() });
    await store.findByHash(record.hash);
    expect(await store.update(record.id, { name: 'new' })).toEqual({ ...record, name: 'new' });
    await store.update(record.id, { permissions: [], expiresAt: null });
    expect(await store.findByHash(record.hash)).toEqual({
      ...record,
      name: 'new',
      permissions: [],
      expiresAt: undefined,
    });
    await expect(store.update(record.id, { companyId: 'other' })).rejects.toThrow('unknown option "companyId"');
  });

  test('disabling can be undone, and revoking cannot', async () => {
    const store = await open();
    const { id, hash } = (await issueKey(store, grant)).record;
    await store.disable(id);
    expect((await store.findByHash(hash)).active).toBe(false);
    expect((await store.enable(id)).active).toBe(true);
    const { revokedAt } = await revokeKey(store, id);
    expect(revokedAt).toBeInstanceOf(Date);
    await store.enable(id);
    await revokeKey(store, id);
    expect((await store.findByHash(hash)).revokedAt).toEqual(revokedAt);
  });

  test('a deleted key is gone, and changing it is an error', async () => {
    const store = await open();
    const { id, hash } = (await issueKey(store, grant)).record;
    await store.findByHash(hash);
    expect([await store.delete(id), await store.delete(id), await store.findByHash(hash)]).toEqual([
      true,
      false,
      undefined,
    ]);
    for (const change of [() => store.revoke(id), () => store.disable(id), () => rotateKey(store, id)]) {
      await expect(change()).rejects.toMatchObject({ code: 'key_not_found', status: 404 });
    }
  });

  test('rotation keeps tenant, permissions, expiry and prefix, and without grace ends the old key', async () => {
    const store = await open();
    const kept = { ...grant, orgId: 'eu', projectId: 'p', permissions: ['a'], expiresAt: inAnHour() };
    const old = (await issueKey(store, { ...kept, prefix: 'acme_live' })).record;
    const { key, record } = await rotateKey(store, old.id);
    expect(key).toMatch(/^acme_live_\w{36}$/);
    expect(record).toMatchObject(kept);
    expect(await store.findByHash(hashKey(key))).toStrictEqual(record);
    expect(await store.get(old.id)).toMatchObject({ replacedBy: record.id, revokedAt: expect.any(Date) });
  });

  test("a grace shortens the old key's life, and never extends it", async () => {
    const store = await open();
    const expiresAt = inAnHour();
    const endAfter = async (graceMs) => {
      const { id } = (await issueKey(store, { ...grant, expiresAt })).record;
      const { record } = await rotateKey(store, id, { graceMs });
      expect(record.expiresAt).toEqual(expiresAt);
      return [(await store.get(id)).expiresAt.getTime(), record.createdAt.getTime()];
    };
    expect((await endAfter(2 * HOUR))[0]).toBe(expiresAt.getTime());
    const [end, rotatedAt] = await endAfter(1000);
    expect(end).toBe(rotatedAt + 1000);
  });

  test('rotation is atomic: one of several wins, and a failure changes nothing', async () => {
    const store = await open();
    const { record } = await issueKey(store, grant);
    const taken = { id: 'new', hash: record.hash, displayPrefix: '' };
    await expect(store.rotate(record.id, taken, 0)).rejects.toMatchObject({ code: 'key_exists' });
    expect(await store.get(record.id)).toEqual(record);
    const results = await Promise.allSettled([1, 2, 3, 4].map(() => rotateKey(store, record.id, { graceMs: HOUR })));
    expect(results.map((result) => result.reason?.code).sort()).toEqual([
      ...Array(3).fill('key_not_rotatable'),
      undefined,
    ]);
    expect((await store.list()).keys).toHaveLength(2);
  });

  test('rotation revives no revoked, expired or disabled key', async () => {
    const store = await open();
    const [revoked, disabled] = [(await issueKey(store, grant)).record, (await issueKey(store, grant)).record];
    const expired = (await issueKey(store, { ...grant, expiresAt: new Date(1) })).record;
    await store.revoke(revoked.id);
    await store.disable(disabled.id);
    await expect(rotateKey(store, revoked.id)).rejects.toThrow('is revoked');
    await expect(rotateKey(store, expired.id)).rejects.toThrow('has expired');
    expect((await rotateKey(store, disabled.id)).record.active).toBe(false);
  });

  test('the last use is recorded', async () => {
    const store = await open({ lastUsedFlushMs: 5 });
    const { id } = (await issueKey(store, grant)).record;
    const before = Date.now();
    store.markUsed(id);
    store.markUsed('deleted meanwhile');
    await expect
      .poll(async () => (await store.get(id)).lastUsedAt?.getTime() ?? 0, { timeout: 8000 })
      .toBeGreaterThanOrEqual(before);
    expect((await store.disable(id)).lastUsedAt).toBeInstanceOf(Date);
  });

  test('changing a record that was handed out changes nothing in the store', async () => {
    const store = await open();
    const expiresAt = new Date(5000);
    const { record } = await issueKey(store, { ...grant, expiresAt });
    for (const date of [expiresAt, record.expiresAt, (await store.get(record.id)).expiresAt]) date.setTime(9000);
    expect((await store.findByHash(record.hash)).expiresAt).toEqual(new Date(5000));
  });
}
