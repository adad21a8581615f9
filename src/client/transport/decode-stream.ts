import { pipeline, type Readable, type Transform } from 'node:stream';
import { createBrotliDecompress, createGunzip, createInflate, createInflateRaw } from 'node:zlib';
import { type AnyCoding, hasZlibWrapper, zstd } from '../../codec/content-coding.js';
import { noop } from '../../core/async.js';
import { GatepackError } from '../../core/errors.js';
import type { ClientRequest } from '../request/request.js';
import { InvalidResponseError } from '../response/response.js';
import { relay } from '../response/streams.js';

export function undecodable(request: ClientRequest, cause: unknown): InvalidResponseError {
  return new InvalidResponseError(
    'invalid_response',
    'The response is not compressed as its Content-Encoding says.',
    request,
    { cause },
  );
}

export function needsZstd(request: ClientRequest): InvalidResponseError {
  const message =
    'The response is compressed with zstd, which Node can decode from 22.15 on. Upgrade, or set decompress: false.';
  return new InvalidResponseError('invalid_response', message, request);
}

/** Undoes a streamed response's codings. Destroying the result destroys `raw`. */
export function decodeStream(raw: Readable, codings: readonly AnyCoding[], request: ClientRequest): Readable {
  const chunks = codings.reduce<AsyncIterableIterator<Buffer>>(undo, raw[Symbol.asyncIterator]());
  return relay(raw, chunks, (error) =>
    error instanceof GatepackError || error === raw.errored ? error : undecodable(request, error),
  );
}

// The decoder is chosen on the first bytes: an empty body needs none, and deflate comes in two forms.
async function* undo(source: AsyncIterableIterator<Buffer>, coding: AnyCoding): AsyncGenerator<Buffer> {
  let start = Buffer.alloc(0);
  while (start.length < 2) {
    const { done, value } = await source.next();
    if (done) break;
    start = Buffer.concat([start, value]);
  }
  if (start.length === 0) return;
  const create = {
    gzip: createGunzip,
    br: createBrotliDecompress,
    zstd: zstd?.createZstdDecompress as typeof createGunzip,
    deflate: hasZlibWrapper(start) ? createInflate : createInflateRaw,
  }[coding];
  const decoder: Transform = create();
  decoder.write(start);
  yield* pipeline(source, decoder, noop);
}
