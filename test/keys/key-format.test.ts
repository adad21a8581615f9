import { createHash } from 'node:crypto';
import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import { importKey, issueKey, MemoryKeyStore } from 'gatepack';
import { expect, test } from 'vitest';
import { isDamaged } from '../../src/auth/keys/format.js';
import { fuzz } from '../support/fuzz.js';

const BASE62 = '0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz';
const grant = { name: 'ci', companyId: 'acme' };

test('a key is a prefix, 30 random characters and their CRC32, and only its hash is kept', async () => {
  const { key, record } = await issueKey(new MemoryKeyStore(), grant);
  expect(key).toMatch(/^gp_[0-9A-Za-z]{36}$/);
  expect([...key.slice(-6)].reduce((sum, digit) => sum * 62 + BASE62.indexOf(digit), 0)).toBe(crc32(key.slice(3, 33)));
  expect(record).toMatchObject({
    hash: createHash('sha256').update(key).digest('hex'),
    displayPrefix: key.slice(0, 7),
  });
  expect(JSON.stringify(record)).not.toContain(key.slice(0, 8));
});

test('any one character changed, dropped or added is noticed', async () => {
  const { key } = await issueKey(new MemoryKeyStore(), grant);
  const property = fc.property(
    fc.integer({ min: 3, max: 38 }),
    fc.nat(1),
    fc.constantFrom('', ...BASE62),
    (at, cut, insert) => {
      const typed = key.slice(0, at) + insert + key.slice(at + cut);
      expect(isDamaged(typed, 'gp_')).toBe(typed !== key);
    },
  );
  fc.assert(property, fuzz(2000));
});

test('an import that could never be used is refused, without showing the key', async () => {
  const store = new MemoryKeyStore();
  await expect(importKey(store, { ...grant, key: 'hunter2\n' })).rejects.toThrow(/^(?!.*hunter2).*visible ASCII/);
  await expect(importKey(store, { ...grant, hash: 'hunter2' })).rejects.toThrow(/^(?!.*hunter2).*SHA-256/);
  await expect(importKey(store, { ...grant, key: 'gp_hunter2' })).rejects.toThrow(/^(?!.*hunter2).*checksum/);
  await expect(importKey(store, grant)).rejects.toThrow('either key or hash');
  expect((await importKey(store, { ...grant, key: 'short' })).displayPrefix).toBe('s');
});
