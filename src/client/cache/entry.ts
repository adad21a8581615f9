import { crc32 } from 'node:zlib';
import type { ResponseHeaders } from '../response/response.js';

/** A response as the cache keeps it. Times are epoch milliseconds. */
export interface Stored {
  readonly status: number;
  readonly statusText: string | undefined;
  readonly headers: ResponseHeaders;
  /** A hash of the request headers that `Vary` names, which may be secrets. */
  readonly variant: string;
  readonly receivedAt: number;
  /** When its age was zero. */
  readonly bornAt: number;
  readonly keepUntil: number;
  readonly body: Buffer;
}

/*
 * Format 1 holds one key's variants, the newest first:
 *   1 byte    the version
 *   4 bytes   the CRC32 of all that follows
 *   4 bytes   the length of the JSON
 *   JSON      the responses, each with its body's length in place of its body
 *   the bodies, one after another
 */
const VERSION = 1;
const HEAD_BYTES = 9;

export function encodeEntry(responses: readonly Stored[]): Buffer {
  const json = Buffer.from(JSON.stringify(responses.map((response) => ({ ...response, body: response.body.length }))));
  const parts = [json, ...responses.map((response) => response.body)];
  // Not from Node's shared pool, where a small entry would keep a whole slab alive.
  const entry = Buffer.allocUnsafeSlow(parts.reduce((size, part) => size + part.length, HEAD_BYTES));
  parts.reduce((offset, part) => offset + part.copy(entry, offset), HEAD_BYTES);
  entry[0] = VERSION;
  entry.writeUInt32BE(json.length, 5);
  entry.writeUInt32BE(crc32(entry.subarray(5)), 1);
  return entry;
}

/** Throws if the entry is damaged, or from a later release. The bodies are views of `bytes`. */
export function decodeEntry(bytes: Uint8Array): Stored[] {
  const entry = Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  if (entry[0] !== VERSION) throw new Error(`The entry is not in format ${VERSION}.`);
  if (entry.length < HEAD_BYTES || entry.readUInt32BE(1) !== crc32(entry.subarray(5)))
    throw new Error('The entry fails its checksum.');
  let offset = HEAD_BYTES + entry.readUInt32BE(5);
  const responses: { body: number | Buffer }[] = JSON.parse(entry.toString('utf8', HEAD_BYTES, offset));
  for (const response of responses) {
    response.body = entry.subarray(offset, offset + (response.body as number));
    offset += response.body.length;
  }
  return responses as Stored[];
}
