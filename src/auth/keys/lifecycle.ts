import { checkOptions, is, optionError, type Rules, required, secret } from '../../core/options.js';
import {
  A_PREFIX,
  DEFAULT_PREFIX,
  displayPrefixOf,
  generateKey,
  hashKey,
  isDamaged,
  prefixOf,
  withSeparator,
} from './format.js';
import { A_LABEL, AN_EXPIRY, type KeyRecord, newKeyId, PERMISSIONS, sealRecord } from './record.js';
import type { KeyStore, Successor } from './store.js';

/** Whose a key is, and what it grants. */
export interface KeyGrant {
  /** What the key is for, such as `'ci'`. */
  name: string;
  companyId: string;
  orgId?: string;
  projectId?: string;
  /** @default [] */
  permissions?: readonly string[];
  /** By default a key does not expire. */
  expiresAt?: Date;
}

export interface IssueOptions extends KeyGrant {
  /** @default 'gp_' */
  prefix?: string;
}

/** A key that exists already, as the key itself or as its SHA-256 in hex. */
export type ImportOptions = KeyGrant & ({ key: string; hash?: undefined } | { hash: string; key?: undefined });

export interface RotateOptions {
  /**
   * How long the old key goes on working. It never outlives its own expiry.
   * @default 0
   */
  graceMs?: number;
  /** @default the old key's prefix, or 'gp_' for a key in another format */
  prefix?: string;
}

export interface IssuedKey {
  /** The secret. It cannot be read back, so show it now. */
  key: string;
  record: KeyRecord;
}

const GRANT_RULES: Rules<KeyGrant> = {
  name: required(A_LABEL),
  companyId: required(A_LABEL),
  orgId: A_LABEL,
  projectId: A_LABEL,
  permissions: PERMISSIONS,
  expiresAt: AN_EXPIRY,
};

const IMPORT_RULES = {
  ...GRANT_RULES,
  key: secret(is.matching('1 to 1024 visible ASCII characters, with no spaces', /^[!-~]{1,1024}$/)),
  hash: secret(is.matching('a SHA-256 in hex, 64 characters', /^[0-9a-f]{64}$/i)),
};

const MAX_GRACE_MS = 3650 * 86_400_000;

/** Makes a key, and stores its hash. */
export async function issueKey(store: Pick<KeyStore, 'create'>, options: IssueOptions): Promise<IssuedKey> {
  checkOptions('issueKey', options, { ...GRANT_RULES, prefix: A_PREFIX });
  const { key, identity } = mint(options.prefix ?? DEFAULT_PREFIX);
  const record = newRecord(identity, options);
  await store.create(record);
  return { key, record };
}

/** Stores a key that callers already hold, in any format. */
export async function importKey(store: Pick<KeyStore, 'create'>, options: ImportOptions): Promise<KeyRecord> {
  const record = importedRecord(options);
  await store.create(record);
  return record;
}

/** Ends a key for good. Its record stays. */
export function revokeKey(store: Pick<KeyStore, 'revoke'>, id: string): Promise<KeyRecord> {
  return store.revoke(id);
}

/** Replaces a key with a new one that has the same tenant, permissions and expiry. */
export async function rotateKey(
  store: Pick<KeyStore, 'get' | 'rotate'>,
  id: string,
  options: RotateOptions = {},
): Promise<IssuedKey> {
  const grace = is.number('a number of milliseconds from 0 to ten years', (ms) => ms >= 0 && ms <= MAX_GRACE_MS);
  checkOptions('rotateKey', options, { graceMs: grace, prefix: A_PREFIX });
  const prefix = options.prefix ?? prefixOf((await store.get(id))?.displayPrefix ?? '') ?? DEFAULT_PREFIX;
  const { key, identity } = mint(prefix);
  return { key, record: await store.rotate(id, identity, options.graceMs ?? 0) };
}

export function importedRecord(options: ImportOptions): KeyRecord {
  checkOptions('importKey', options, IMPORT_RULES);
  const { key, hash } = options;
  if ((key === undefined) === (hash === undefined)) throw optionError('importKey', 'give either key or hash.');
  if (key === undefined) return newRecord({ id: newKeyId(), hash: hash.toLowerCase(), displayPrefix: '' }, options);
  if (isDamaged(key, DEFAULT_PREFIX)) {
    throw optionError('importKey', `key starts with ${DEFAULT_PREFIX} and fails its checksum. Was it copied whole?`);
  }
  return newRecord({ id: newKeyId(), hash: hashKey(key), displayPrefix: displayPrefixOf(key) }, options);
}

function mint(chosenPrefix: string): { key: string; identity: Successor } {
  const prefix = withSeparator(chosenPrefix);
  const key = generateKey(prefix);
  return { key, identity: { id: newKeyId(), hash: hashKey(key), displayPrefix: displayPrefixOf(key, prefix) } };
}

function newRecord(identity: Successor, grant: KeyGrant): KeyRecord {
  const { name, companyId, orgId, projectId, permissions = [], expiresAt } = grant;
  const createdAt = new Date();
  return sealRecord({
    ...identity,
    name,
    companyId,
    orgId,
    projectId,
    permissions,
    active: true,
    createdAt,
    expiresAt,
  });
}
