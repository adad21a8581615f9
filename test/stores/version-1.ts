import { readFileSync } from 'node:fs';
import { hashKey, rotateKey } from 'gatepack';
import { expect } from 'vitest';

/** Databases as format version 1 left them. The files never change: every release must open them. */
export const version1 = (name) => readFileSync(new URL(`../fixtures/${name}-v1.sql`, import.meta.url), 'utf8');

export async function expectVersion1Keys(store) {
  expect(await store.findByHash(hashKey('fixture-full'))).toEqual({
    id: 'key_1',
    hash: hashKey('fixture-full'),
    name: 'Zoë',
    displayPrefix: 'fix',
    companyId: 'acme',
    orgId: 'eu',
    projectId: 'shop',
    permissions: ['orders:*', 'a'],
    active: false,
    createdAt: new Date('2026-01-01T00:00:00.001Z'),
    expiresAt: new Date('2026-01-02T00:00:00Z'),
    revokedAt: new Date('2026-01-03T00:00:00Z'),
    lastUsedAt: new Date('2026-01-04T00:00:00Z'),
    replacedBy: 'key_2',
  });
  expect(await store.findByHash(hashKey('fixture-plain'))).toMatchObject({
    id: 'key_2',
    active: true,
    permissions: [],
  });
  await rotateKey(store, 'key_2');
  expect((await store.list({ companyId: 'acme' })).keys).toHaveLength(3);
}
