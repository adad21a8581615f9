import { hash, randomInt } from 'node:crypto';
import { is } from '../../core/options.js';

export const DEFAULT_PREFIX = 'gp_';
export const PREFIX_RULE = is.matching(
  'up to 24 letters, digits and underscores, such as "acme_"',
  /^[A-Za-z]\w{0,23}$/,
);

const BASE62 = '0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz';
const RANDOM_LENGTH = 30;
const CHECKSUM_LENGTH = 6;
const SHOWN_LENGTH = 4;

/** `acme` and `acme_` are the same prefix. */
export function withSeparator(prefix: string): string {
  return prefix.endsWith('_') ? prefix : `${prefix}_`;
}

export function generateKey(prefix: string): string {
  const random = Array.from({ length: RANDOM_LENGTH }, () => BASE62[randomInt(62)]).join('');
  return prefix + random + toBase62(crc32(random, 0));
}

/**
 * The SHA-256 of the whole key in lower-case hex, which is all that a store keeps of it.
 * @example await pool.query('INSERT INTO api_keys (key_hash) VALUES ($1)', [hashKey(key)]);
 */
export function hashKey(key: string): string {
  return hash('sha256', key, 'hex');
}

/** Whether a key is meant to be in our format, and was mistyped or cut short. Other formats are not judged. */
export function isDamaged(key: string, prefix: string): boolean {
  if (!key.startsWith(prefix)) return false;
  const end = prefix.length + RANDOM_LENGTH;
  if (key.length === end + CHECKSUM_LENGTH && key.endsWith(toBase62(crc32(key, prefix.length)))) return false;
  // A further separator means a longer prefix, such as gp_live_, or somebody else's format.
  return /^[0-9A-Za-z]*$/.test(key.slice(prefix.length));
}

/** Enough of a key for its owner to recognise it. Without `prefix` the key is foreign, and may be short. */
export function displayPrefixOf(key: string, prefix?: string): string {
  return key.slice(0, prefix === undefined ? Math.min(SHOWN_LENGTH, key.length >> 2) : prefix.length + SHOWN_LENGTH);
}

/** The prefix that a key was issued with, if it was issued here. */
export function prefixOf(displayPrefix: string): string | undefined {
  const prefix = displayPrefix.slice(0, -SHOWN_LENGTH);
  return prefix.endsWith('_') ? prefix : undefined;
}

const CRC_TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? 0xedb88320 ^ (crc >>> 1) : crc >>> 1;
  return crc;
});

/**
 * Of a key's random part. zlib's gives the same, but calling into it costs several times more than 30 characters do.
 */
function crc32(text: string, start: number): number {
  let crc = -1;
  for (let at = start; at < start + RANDOM_LENGTH; at++) {
    crc = (CRC_TABLE[(crc ^ text.charCodeAt(at)) & 0xff] as number) ^ (crc >>> 8);
  }
  return ~crc >>> 0;
}

function toBase62(checksum: number): string {
  let rest = checksum;
  let digits = '';
  for (let place = 0; place < CHECKSUM_LENGTH; place++) {
    digits = BASE62[rest % 62] + digits;
    rest = Math.floor(rest / 62);
  }
  return digits;
}
