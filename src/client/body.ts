import type { IncomingMessage } from 'node:http';
import { pipeline, Readable } from 'node:stream';
import { promisify, types } from 'node:util';
import { brotliCompress, constants, createBrotliCompress, createDeflate, createGzip, deflate, gzip } from 'node:zlib';
import type { Coding } from '../codec/content-coding.js';
import { type Awaitable, type MaybePromise, noop } from '../core/async.js';
import { optionError } from '../core/options.js';
import type { ClientRequest, StreamedBody } from './request.js';
import { encodeFields, type Query } from './url.js';

type Content = string | ArrayBuffer | ArrayBufferView | Blob | AsyncIterable<Uint8Array | string>;

export interface BodyOptions {
  /** Sent as JSON. */
  json?: unknown;
  /** Sent URL-encoded or, if it is a FormData, as multipart. */
  form?: Query | FormData | undefined;
  /** Sent as it is. A stream is sent once at most; give a function that makes it, and the call can be retried. */
  body?: Content | URLSearchParams | FormData | (() => Awaitable<Content>) | undefined;
}

type Body = ClientRequest['body'];

/** Brotli's default quality is meant for static files, and takes a second for each megabyte. */
const BROTLI = { params: { [constants.BROTLI_PARAM_QUALITY]: 4 } };

/** Turns a call's body option into bytes or a stream, and sets the headers that describe it. */
export function encodeBody({ json, form, body }: BodyOptions, headers: Record<string, string>): MaybePromise<Body> {
  if (Number(json !== undefined) + Number(form !== undefined) + Number(body != null) > 1) {
    throw optionError('The client', 'give one of json, form and body.');
  }
  const fields = form ?? (body instanceof URLSearchParams || isFormData(body) ? body : undefined);
  if (json !== undefined) {
    headers['content-type'] ??= 'application/json';
    return Buffer.from(toJson(json));
  }
  if (isFormData(fields)) {
    const encoded = new Response(fields);
    headers['content-type'] = encoded.headers.get('content-type') as string;
    return encoded.arrayBuffer().then((bytes) => new Uint8Array(bytes));
  }
  if (fields !== undefined) {
    headers['content-type'] ??= 'application/x-www-form-urlencoded';
    return Buffer.from(encodeFields('form', fields));
  }
  // From `client.fetch`: a Request's body is read within the call's time.
  if (types.isPromise(body)) return Promise.resolve(body).then((bytes) => new Uint8Array(bytes as ArrayBuffer));
  return body == null ? undefined : encodeContent(body as Content, headers);
}

// Asking for the global would load Node's own fetch, which a client that sends no forms never needs.
function isFormData(value: unknown): value is FormData {
  return (value as Record<symbol, unknown> | undefined)?.[Symbol.toStringTag] === 'FormData';
}

function toJson(value: unknown): string {
  try {
    return JSON.stringify(value).valueOf();
  } catch (cause) {
    throw optionError('The client', 'json cannot be written as JSON.', cause);
  }
}

function encodeContent(content: Content | (() => Awaitable<Content>), headers: Record<string, string>): Body {
  if (typeof content === 'function') return streamed(true, content);
  if (typeof content === 'string') headers['content-type'] ??= 'text/plain; charset=utf-8';
  if (content instanceof Blob) {
    if (content.type !== '') headers['content-type'] ??= content.type;
    headers['content-length'] = String(content.size);
    return streamed(true, () => content);
  }
  const plain = toBytesOrChunks(content);
  // A file that cannot be opened says so before anything is reading it. Reading it later throws that again.
  if (plain instanceof Readable) plain.on('error', noop);
  return plain instanceof Uint8Array ? plain : streamed(false, () => plain);
}

function toBytesOrChunks(content: Content): Uint8Array | AsyncIterable<Uint8Array | string> {
  if (typeof content === 'string') return Buffer.from(content);
  // Not instanceof: under Jest, what Node itself makes belongs to other classes than the globals of the same names.
  if (types.isAnyArrayBuffer(content)) return new Uint8Array(content);
  if (ArrayBuffer.isView(content)) return new Uint8Array(content.buffer, content.byteOffset, content.byteLength);
  if (content instanceof Blob) return content.stream();
  if (Symbol.asyncIterator in Object(content)) return content;
  throw optionError(
    'The client',
    'body must be text, bytes, a Blob, a stream, or a function that makes one. For an object, use json.',
  );
}

function streamed(replayable: boolean, make: () => Awaitable<Content>): StreamedBody {
  return {
    replayable,
    async *open() {
      const content = toBytesOrChunks(await make());
      // Destroying a server's request would close the connection on which its own caller is waiting.
      const source = isServerRequest(content) ? content.iterator({ destroyOnReturn: false }) : content;
      for await (const chunk of source instanceof Uint8Array ? [source] : source) {
        if (typeof chunk !== 'string' && !(chunk instanceof Uint8Array))
          throw new TypeError('A chunk is neither text nor bytes.');
        yield chunk;
      }
    },
  };
}

function isServerRequest(body: unknown): body is IncomingMessage {
  return body instanceof Readable && 'httpVersion' in body && Boolean((body as { method?: string }).method);
}

/** Lets go of a stream that a finished call never sent, or did not send whole. */
export function releaseBody({ body }: BodyOptions): void {
  if (body instanceof Readable && !isServerRequest(body)) body.on('error', noop).destroy();
}

export function compressBody(body: Body, coding: Coding, headers: Record<string, string>): MaybePromise<Body> {
  if (body === undefined || headers['content-encoding'] !== undefined) return body;
  headers['content-encoding'] = coding;
  delete headers['content-length'];
  if (body instanceof Uint8Array) {
    return coding === 'br' ? promisify(brotliCompress)(body, BROTLI) : promisify({ gzip, deflate }[coding])(body);
  }
  const compressor = { gzip: createGzip, deflate: createDeflate, br: () => createBrotliCompress(BROTLI) }[coding];
  return streamed(body.replayable, () => pipeline(body.open(), compressor(), noop));
}
