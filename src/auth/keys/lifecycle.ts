import { checkOptions, is, optionError, type Rules, required, secret } from '../../core/options.js';
import {
  DEFAULT_PREFIX,
  displayPrefixOf,
  generateKey,
  hashKey,
  isDamaged,
  PREFIX_RULE,
  prefixOf,
  withSeparator,
} from './format.js';
import { EXPIRY_RULE, freezeRecord, type KeyRecord, LABEL_RULE, newKeyId, PERMISSIONS_RULE } from './record.js';
import type { KeyStore, Successor } from './store.js';

/** Whose a key is, and what it grants. */
export interface KeyGrant {
  /** What the key is for, such as `'ci'`. */
  name: string;
  companyId: string;
  orgId?: string | undefined;
  projectId?: string | undefined;
  /** @default [] */
  permissions?: readonly string[] | undefined;
  /** By default a key does not expire. */
  expiresAt?: Date | undefined;
}

export interface IssueOptions extends KeyGrant {
  /** @default 'gp_' */
  prefix?: string | undefined;
}

/** A key that exists already, as the key itself or as its SHA-256 in hex. */
export type ImportOptions = KeyGrant & ({ key: string; hash?: undefined } | { hash: string; key?: undefined });

export interface RotateOptions {
  /**
   * How long the old key goes on working. It never outlives its own expiry.
   * @default 0
   */
  graceMs?: number | undefined;
  /** @default the old key's prefix, or 'gp_' for a key in another format */
  prefix?: string | undefined;
}

export interface IssuedKey {
  /** The secret. It cannot be read back, so show it now. */
  key: string;
  record: KeyRecord;
}

const GRANT_RULES: Rules<KeyGrant> = {
  name: required(LABEL_RULE),
  companyId: required(LABEL_RULE),
  orgId: LABEL_RULE,
  projectId: LABEL_RULE,
  permissions: PERMISSIONS_RULE,
  expiresAt: EXPIRY_RULE,
};

const IMPORT_RULES = {
  ...GRANT_RULES,
  key: secret(is.matching('1 to 1024 visible ASCII characters, with no spaces', /^[!-~]{1,1024}$/)),
  hash: secret(is.matching('a SHA-256 in hex, 64 characters', /^[0-9a-f]{64}$/i)),
};

const MAX_GRACE_MS = 3650 * 86_400_000;

/**
 * Makes a key, and stores its hash.
 * @example const { key, record } = await issueKey(store, { name: 'ci', companyId: 'acme' });
 */
export async function issueKey(store: Pick<KeyStore, 'create'>, options: IssueOptions): Promise<IssuedKey> {
  checkOptions('issueKey', options, { ...GRANT_RULES, prefix: PREFIX_RULE });
  const { key, identity } = newKey(options.prefix ?? DEFAULT_PREFIX);
  const record = newRecord(identity, options);
  await store.create(record);
  return { key, record };
}

/**
 * Stores a key that callers already hold, in any format.
 * @example await importKey(store, { name: 'legacy', companyId: 'acme', hash });
 */
export async function importKey(store: Pick<KeyStore, 'create'>, options: ImportOptions): Promise<KeyRecord> {
  const record = importedRecord(options);
  await store.create(record);
  return record;
}

/**
 * Ends a key for good. Its record stays.
 * @example await revokeKey(store, record.id);
 */
export function revokeKey(store: Pick<KeyStore, 'revoke'>, id: string): Promise<KeyRecord> {
  return store.revoke(id);
}

/**
 * Replaces a key with a new one that has the same tenant, permissions and expiry.
 * @example const { key } = await rotateKey(store, record.id, { graceMs: 86_400_000 });
 */
export async function rotateKey(
  store: Pick<KeyStore, 'get' | 'rotate'>,
  id: string,
  options: RotateOptions = {},
): Promise<IssuedKey> {
  const grace = is.number('a number of milliseconds from 0 to ten years', (ms) => ms >= 0 && ms <= MAX_GRACE_MS);
  checkOptions('rotateKey', options, { graceMs: grace, prefix: PREFIX_RULE });
  const prefix = options.prefix ?? prefixOf((await store.get(id))?.displayPrefix ?? '') ?? DEFAULT_PREFIX;
  const { key, identity } = newKey(prefix);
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

function newKey(chosenPrefix: string): { key: string; identity: Successor } {
  const prefix = withSeparator(chosenPrefix);
  const key = generateKey(prefix);
  return { key, identity: { id: newKeyId(), hash: hashKey(key), displayPrefix: displayPrefixOf(key, prefix) } };
}

function newRecord(identity: Successor, grant: KeyGrant): KeyRecord {
  const { name, companyId, orgId, projectId, permissions = [], expiresAt } = grant;
  const createdAt = new Date();
  return freezeRecord({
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
