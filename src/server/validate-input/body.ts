import type { IncomingMessage, ServerResponse } from 'node:http';
import { Readable } from 'node:stream';
import { decodeText } from '../../codec/charset.js';
import { decompress, parseCodings, unsupportedCoding } from '../../codec/content-coding.js';
import { parseJson, parseJsonWith } from '../../codec/json.js';
import { findHazard, hazardError } from '../../codec/json-hazards.js';
import { scanJson } from '../../codec/json-scan.js';
import { type MediaType, parseMediaType } from '../../codec/media-type.js';
import { andThen, type MaybePromise } from '../../core/async.js';
import { ClientGoneError, InputError, SetupError } from '../../core/errors.js';
import { quote } from '../../core/text.js';
import type { Binding } from '../binding.js';
import { http2Stream } from '../http/lifecycle.js';
import { type BodyRead, readBody } from '../http/read-body.js';
import type { RequestState } from '../state.js';
import type { BodySettings } from './options.js';

/** `data` is a parsed value, which a schema can judge. `opaque` is bytes, or a stream left for another reader. */
export type BodyKind = 'absent' | 'data' | 'opaque';

const NO_BYTES = Buffer.alloc(0);

/** Brings one request's body to where the framework keeps it. A refusal is thrown. */
export class BodyReader<R> {
  readonly #binding: Binding<R>;
  readonly #settings: BodySettings;
  readonly #request: R;
  readonly #req: IncomingMessage;
  readonly #state: RequestState;

  constructor(binding: Binding<R>, settings: BodySettings, request: R, state: RequestState) {
    this.#binding = binding;
    this.#settings = settings;
    this.#request = request;
    this.#req = binding.req(request);
    this.#state = state;
  }

  run(): MaybePromise<BodyKind> {
    const req = this.#req;
    if (!(req instanceof Readable)) return this.#fromMock();
    const { headers } = req;
    const { allows, streams, maxBodyBytes } = this.#settings;
    const declared = headers['content-length'] === undefined ? undefined : Number(headers['content-length']);
    const lengthUnknown =
      declared === undefined &&
      (headers['transfer-encoding'] !== undefined || http2Stream(req)?.endAfterHeaders === false);
    if (!declared && !lengthUnknown) return this.#absent();
    const alreadyRead = req.readableDidRead || req.readableEnded;
    const endedWithNoBytes = lengthUnknown && alreadyRead && !req.readableDidRead;
    if (endedWithNoBytes) return this.#absent();

    const header = headers['content-type'];
    const type = header === undefined ? undefined : parseMediaType(header);
    const streamed = type !== undefined && streams(type.essence);
    if (type === undefined || !(streamed || allows(type.essence))) {
      if (!lengthUnknown || alreadyRead) throw this.#wrongType(header);
      // With no length, only the first byte shows that there is a body at all.
      return this.#read(0).then((read) => {
        if (read === 'too_large') throw this.#wrongType(header);
        this.#arrived(read);
        return this.#absent();
      });
    }
    if (declared !== undefined && declared > maxBodyBytes) throw this.#tooLarge(`, and ${declared} were declared`);
    if (streamed && !(alreadyRead && this.#binding.body(this.#request) !== undefined)) return 'opaque';
    const encoding = headers['content-encoding'];
    return alreadyRead
      ? this.#recheck(type, encoding === undefined ? declared : undefined)
      : this.#receive(type, encoding);
  }

  /** A request from node-mocks-http is no stream. Its body is a value from the start, and `{}` if none was given. */
  #fromMock(): BodyKind {
    const { 'content-type': header } = this.#req.headers;
    const value = this.#binding.body(this.#request);
    const isUnset = value === undefined || (header === undefined && JSON.stringify(value) === '{}');
    if (isUnset) return this.#absent();
    const type = parseMediaType(header ?? 'application/json');
    if (type !== undefined && this.#settings.streams(type.essence)) return 'opaque';
    if (type === undefined || !this.#settings.allows(type.essence)) throw this.#wrongType(header);
    return this.#recheck(type, undefined);
  }

  #receive(type: MediaType, encoding: string | undefined): Promise<BodyKind> {
    const { maxBodyBytes } = this.#settings;
    const codings = parseCodings(encoding);
    if (codings === undefined) throw unsupportedCoding(encoding as string);
    return this.#read(maxBodyBytes).then((read) => {
      const sent = this.#arrived(read);
      if (codings.length === 0 || sent.length === 0) return this.#accept(sent, type);
      return andThen(decompress(sent, codings, maxBodyBytes), (bytes) => {
        if (bytes === undefined) throw this.#tooLarge(' once it is decompressed');
        return this.#accept(bytes, type);
      });
    });
  }

  #read(maxBytes: number): Promise<BodyRead> {
    if (this.#req.headers.expect !== undefined) sendContinue(this.#binding.res(this.#request));
    this.#state.uploading = true;
    return readBody(this.#req, maxBytes, this.#settings.bodyTimeoutMs);
  }

  #arrived(read: BodyRead): Buffer {
    this.#state.uploading = false;
    if (read === 'gone') throw new ClientGoneError();
    if (read === 'too_large') throw this.#tooLarge('');
    if (read !== 'timeout') return read;
    throw new InputError('body_timeout', `The body did not arrive within ${this.#settings.bodyTimeoutMs} ms.`);
  }

  #accept(bytes: Buffer, type: MediaType): BodyKind {
    if (bytes.length === 0) return this.#absent();
    const { validateJson, limits, parse } = this.#settings;
    this.#keep(bytes);
    if (!type.isJson || !validateJson) {
      this.#binding.setBody(this.#request, bytes);
      return 'opaque';
    }
    const text = decodeText(bytes, type.charset);
    this.#binding.setBody(
      this.#request,
      parse === undefined ? parseJson(text, limits) : parseJsonWith(parse, text, limits),
    );
    this.#state.jsonLimits = limits;
    return 'data';
  }

  #absent(): BodyKind {
    // Express 4's parsers leave `{}` there. After our own reading, the ones that follow must be told to stand back.
    if (this.#binding.body(this.#request) !== undefined || this.#req.readableEnded)
      this.#binding.setBody(this.#request, undefined);
    this.#keep(NO_BYTES);
    return 'absent';
  }

  #keep(bytes: Buffer): void {
    this.#state.bytes = bytes;
    if (this.#settings.keepRawBody) this.#binding.setRawBody(this.#request, bytes);
  }

  /** Applies these limits to a body that an earlier middleware read. */
  #recheck(type: MediaType, size: number | undefined): BodyKind {
    const { maxBodyBytes, limits, parse } = this.#settings;
    const host = this.#req as { body?: unknown; rawBody?: unknown };
    // Cloud Functions leaves the body on `req`, where Koa does not look.
    if (this.#binding.body(this.#request) === undefined) this.#binding.setBody(this.#request, host.body);
    const value = this.#binding.body(this.#request);
    if (this.#state.bytes === undefined && Buffer.isBuffer(host.rawBody))
      return this.#recheckRaw(host.rawBody, value, type);
    // Text as long as the body is the body, unparsed. A parsed JSON string has lost its quotes.
    const text =
      type.isJson && typeof value === 'string' && Buffer.byteLength(value) === size ? Buffer.from(value) : undefined;
    const { bytes = Buffer.isBuffer(value) ? value : text, jsonLimits: earlier } = this.#state;
    if (bytes === undefined) return this.#recheckForeign(value, type, size === undefined);
    if (bytes.length > maxBodyBytes) throw this.#tooLarge('');
    if (earlier === undefined || parse !== undefined) return this.#accept(bytes, type);

    this.#keep(bytes);
    // An earlier `parse` has dealt with large numbers in its own way.
    const numbers = earlier.numbers === 'finite' ? limits.numbers : 'any';
    if (limits.maxDepth < earlier.maxDepth || numbers === 'exact') {
      scanJson(decodeText(bytes, type.charset), { maxDepth: limits.maxDepth, numbers });
    }
    return 'data';
  }

  /** The host or another parser kept the bytes, so they are checked. Its value stands, since the app may expect it. */
  #recheckRaw(bytes: Buffer, value: unknown, type: MediaType): BodyKind {
    const { maxBodyBytes, parse } = this.#settings;
    if (bytes.length > maxBodyBytes) throw this.#tooLarge('');
    const kind = this.#accept(bytes, type);
    const wasParsed = value !== undefined && !Buffer.isBuffer(value) && !(type.isJson && value === bytes.toString());
    if (!wasParsed || kind === 'absent' || (type.isJson && parse !== undefined)) return kind;
    this.#binding.setBody(this.#request, value);
    return typeof value === 'string' && !type.isJson ? 'opaque' : 'data';
  }

  /** The bytes are gone, so the checks go by the value that another library made of them. */
  #recheckForeign(value: unknown, type: MediaType, sizeUnknown: boolean): BodyKind {
    const { maxBodyBytes, limits, keepRawBody, parse } = this.#settings;
    if (value === undefined || keepRawBody || parse !== undefined) {
      const lost = value === undefined ? 'left nothing to check' : 'left no bytes for keepRawBody or parse';
      throw new SetupError(
        'invalid_setup',
        `validateInput: an earlier middleware read the body and ${lost}. Mount validateInput first.`,
      );
    }
    const hazard = findHazard(value, limits);
    if (hazard !== undefined) throw hazardError(hazard, limits);
    if (sizeUnknown && sizeAsText(value) > maxBodyBytes) throw this.#tooLarge('');
    return typeof value === 'string' && !type.isJson ? 'opaque' : 'data';
  }

  #wrongType(header: string | undefined): InputError {
    const { acceptedTypes } = this.#settings;
    const remedy = acceptedTypes.length === 0 ? 'This route takes no body.' : `Use ${acceptedTypes.join(' or ')}.`;
    const more = { headers: { Accept: acceptedTypes.join(', ') } };
    if (!header) return new InputError('content_type_missing', `The body has no Content-Type. ${remedy}`, more);
    return new InputError(
      'unsupported_content_type',
      `The Content-Type ${quote(header)} is not accepted. ${remedy}`,
      more,
    );
  }

  #tooLarge(more: string): InputError {
    return new InputError('body_too_large', `The body may have ${this.#settings.maxBodyBytes} bytes at most${more}.`);
  }
}

// Node sends 100 Continue by itself, unless the server hands `checkContinue` to the app so that it can refuse first.
function sendContinue(
  res: ServerResponse & { _expect_continue?: boolean | undefined; _sent100?: boolean | undefined },
): void {
  if (res._expect_continue && !res._sent100) res.writeContinue();
}

function sizeAsText(value: unknown): number {
  if (typeof value === 'string') return Buffer.byteLength(value);
  return Buffer.byteLength(JSON.stringify(value, (_key, item) => (typeof item === 'bigint' ? Number(item) : item)));
}
