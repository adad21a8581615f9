import { randomInt } from 'node:crypto';
import { is, rule } from '../../core/options.js';

/** What is known of a key, less its hash. */
export interface ApiKey {
  readonly id: string;
  readonly name: string;
  /** The key's first few characters. It is empty for a key that was imported as a hash. */
  readonly displayPrefix: string;
  readonly companyId: string;
  readonly orgId?: string | undefined;
  readonly projectId?: string | undefined;
  readonly permissions: readonly string[];
  /** False while the key is disabled. Unlike revoking, that can be undone. */
  readonly active: boolean;
  readonly createdAt: Date;
  readonly expiresAt?: Date | undefined;
  readonly revokedAt?: Date | undefined;
  readonly lastUsedAt?: Date | undefined;
  /** The id of the key that rotation put in this one's place. */
  readonly replacedBy?: string | undefined;
}

/** A key as a store keeps it. */
export interface KeyRecord extends ApiKey {
  /** The SHA-256 of the whole key, in lower-case hex. */
  readonly hash: string;
}

// What every store can hold unchanged: PostgreSQL refuses NUL, and UTF-8 has no lone surrogates.
export const LABEL_RULE = is.matching(
  'a string of 1 to 256 characters, none a control character',
  /^[^\p{Cc}\p{Cs}]{1,256}$/u,
);
export const PERMISSION_RULE = is.matching('a permission such as "orders:write"', /^[^\s\p{Cc}\p{Cs}]{1,256}$/u);
export const PERMISSIONS_RULE = is.listOf(PERMISSION_RULE);
export const EXPIRY_RULE = rule(
  'a Date from the years 1970 to 9999',
  (value) => value instanceof Date && value.getTime() >= 0 && value.getUTCFullYear() <= 9999,
);

/** A frozen copy that shares nothing with its source, and has no fields that are `undefined`. */
export function freezeRecord(record: KeyRecord): KeyRecord {
  const copy: Record<string, unknown> = {};
  for (const [field, value] of Object.entries(record)) {
    if (value !== undefined) copy[field] = value instanceof Date ? new Date(value) : value;
  }
  copy.permissions = Object.freeze([...record.permissions]);
  return Object.freeze(copy) as unknown as KeyRecord;
}

export function withoutHash({ hash: _, ...key }: KeyRecord): ApiKey {
  return key;
}

let lastTick = 0;

/** Ids sort in the order in which they were made, so an id alone can be a page's cursor. */
export function newKeyId(): string {
  lastTick = Math.max(lastTick + 1, Date.now() * 1000);
  return `key_${lastTick.toString(36).padStart(11, '0')}${randomInt(36 ** 9)
    .toString(36)
    .padStart(9, '0')}`;
}
