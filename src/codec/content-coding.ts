import { promisify } from 'node:util';
import { brotliDecompress, gunzip, inflate, inflateRaw, type Zlib } from 'node:zlib';
import { InputError } from '../core/errors.js';
import { quote } from '../core/text.js';

export type Coding = 'gzip' | 'deflate' | 'br';

const NONE: readonly Coding[] = [];
/** Each layer costs up to the size limit in work, so a long list must not be accepted. */
const MAX_CODINGS = 2;

/** The codings of a Content-Encoding header, in the order in which to undo them. `undefined` if one is unknown. */
export function parseCodings(header: string | undefined): readonly Coding[] | undefined {
  if (header === undefined) return NONE;
  const codings = header
    .split(',')
    .map((name) =>
      name
        .trim()
        .toLowerCase()
        .replace(/^x-gzip$/, 'gzip'),
    )
    .filter((name) => name !== '' && name !== 'identity');
  return codings.length <= MAX_CODINGS && codings.every(isCoding) ? codings.reverse() : undefined;
}

function isCoding(name: string): name is Coding {
  return name === 'gzip' || name === 'deflate' || name === 'br';
}

export function unsupportedCoding(header: string): InputError {
  const message = `The Content-Encoding ${quote(header)} is not supported. Use gzip, deflate, br or none.`;
  return new InputError('unsupported_content_encoding', message, {
    headers: { 'Accept-Encoding': 'gzip, deflate, br' },
  });
}

/** Many senders leave out the zlib wrapper that `deflate` calls for. */
export function hasZlibWrapper(bytes: Buffer): boolean {
  return bytes.length >= 2 && ((bytes[0] as number) & 0x8f) === 8 && bytes.readUInt16BE(0) % 31 === 0;
}

/** Undoes the codings off the main thread. Gives `undefined` as soon as the output passes `maxBytes`. */
export async function decompress(
  body: Buffer,
  codings: readonly Coding[],
  maxBytes: number,
): Promise<Buffer | undefined> {
  let bytes = body;
  for (const coding of codings) {
    const undo = { gzip: gunzip, br: brotliDecompress, deflate: hasZlibWrapper(bytes) ? inflate : inflateRaw }[coding];
    const options = { maxOutputLength: Math.max(1, maxBytes), info: true };
    let result: { buffer: Buffer; engine: Zlib };
    try {
      result = (await promisify(undo as typeof gunzip)(bytes, options)) as unknown as typeof result;
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'ERR_BUFFER_TOO_LARGE') return undefined;
      throw damaged(coding, (error as Error).message);
    }
    // zlib stops at the end of its stream, and would drop what follows without a word.
    const { bytesWritten } = result.engine;
    if (bytes.subarray(bytesWritten).some((byte) => byte !== 0))
      throw damaged(coding, `other data follows at offset ${bytesWritten}`);
    bytes = result.buffer;
  }
  return bytes;
}

function damaged(coding: Coding, why: string): InputError {
  return new InputError(
    'invalid_compression',
    `The body is not valid ${coding}, as Content-Encoding says it is: ${why}.`,
  );
}
