import { hash } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { Readable } from 'node:stream';
import { queryText } from '../../codec/form.js';
import { IdempotencyError, InputError, SetupError } from '../../core/errors.js';
import type { Binding } from '../binding.js';
import { http2Stream } from '../http/lifecycle.js';
import { stateOf } from '../state.js';

/** The key in an Idempotency-Key header: a quoted string as the IETF draft has it, or bare text as Stripe takes it. */
export function parseKey(header: string): string | IdempotencyError {
  const isQuoted = header.startsWith('"');
  const key = isQuoted ? /^"((?:[^"\\]|\\["\\])*)"(?:;[^,]*)?$/.exec(header)?.[1]?.replace(/\\(.)/g, '$1') : header;
  // Node joins repeated headers with a comma and a space.
  if (key !== undefined && /^[ -~]{1,255}$/.test(key) && (isQuoted || !key.includes(', '))) return key;
  return new IdempotencyError(
    'idempotency_key_invalid',
    'Send one Idempotency-Key of 1 to 255 printable ASCII characters, such as a UUID.',
  );
}

/** A hash of the method, path, query and body. */
export function fingerprintOf<R>(binding: Binding<R>, request: R): string {
  const req = binding.req(request);
  const parts = [
    req.method,
    binding.path(request),
    queryText(req.url ?? ''),
    hash('sha256', bodyOf(req, binding.body(request))),
  ];
  return hash('sha256', JSON.stringify(parts), 'base64url');
}

function bodyOf(req: IncomingMessage & { rawBody?: unknown }, parsed: unknown): Buffer | string {
  const { 'content-length': length, 'transfer-encoding': coding, 'content-type': type = '' } = req.headers;
  const bytes = stateOf(req).bytes ?? [req.rawBody, parsed].find(Buffer.isBuffer);
  if (bytes !== undefined) return bytes;
  const isMock = !(req instanceof Readable);
  const hasBody =
    length === undefined ? coding !== undefined || http2Stream(req)?.endAfterHeaders === false : Number(length) > 0;
  if (!hasBody && !isMock) return '';
  // After multer, the parsed body lacks the files.
  const isUpload = /^multipart\//i.test(type);
  if (isMock || (req.readableEnded && parsed !== undefined && !isUpload)) return textOf(parsed);
  const parserHasRun = parsed !== undefined || 'body' in req;
  if (parserHasRun && !req.readableEnded)
    throw new InputError('unsupported_content_type', 'This route cannot read a body of this type.');
  throw new SetupError(
    'invalid_setup',
    'idempotency cannot see the body. Mount it after validateInput, and skip bodies that are left as streams.',
  );
}

function textOf(parsed: unknown): string {
  try {
    return JSON.stringify(parsed ?? '', (_key, value) => (typeof value === 'bigint' ? `${value}n` : value));
  } catch (error) {
    throw error instanceof RangeError ? new InputError('nesting_too_deep', 'The body is nested too deeply.') : error;
  }
}
