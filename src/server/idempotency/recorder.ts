import { type IncomingMessage, type OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { finished, type Readable, Writable } from 'node:stream';
import { applyHead, chunkOf } from '../http/write-arguments.js';
import type { Answer } from './answer.js';

/** Puts together the answer that is written to a response, however that is done. */
export class Recorder {
  readonly #res: ServerResponse;
  readonly #maxBytes: number;
  readonly #onAnswer: (answer: Answer) => void;
  #head: { status: number; headers: OutgoingHttpHeaders } | undefined;
  #chunks: Buffer[] | undefined = [];
  #size = 0;

  /** `isUnheard` says whether nobody can receive the answer. Writes then go no further, so that none waits for a reader. */
  constructor(res: ServerResponse, maxBytes: number, isUnheard: () => boolean, onAnswer: (answer: Answer) => void) {
    this.#res = res;
    this.#maxBytes = maxBytes;
    this.#onAnswer = onAnswer;
    const { writeHead, write, end, destroy } = res;
    res.destroy = (error) => {
      this.breakOff();
      return destroy.call(res, error);
    };
    res.writeHead = (...args: unknown[]) => {
      if (res.headersSent) return Reflect.apply(writeHead, res, args);
      applyHead(res, args);
      this.#noteHead();
      return Reflect.apply(writeHead, res, [res.statusCode]);
    };
    res.write = (...args: unknown[]) => {
      const { bytes, callback } = chunkOf(args);
      this.#add(bytes);
      if (!isUnheard()) return Reflect.apply(write, res, args);
      if (callback) process.nextTick(callback);
      return true;
    };
    res.end = (...args: unknown[]) => {
      this.#add(chunkOf(args).bytes);
      this.#finish();
      return Reflect.apply(end, res, args);
    };
  }

  /** Follows the streams that are piped to a response, which stop when its client leaves. */
  followStreams(res: ServerResponse, isUnheard: () => boolean): void {
    // If nothing has been sent, the handler may yet answer the stream's error.
    const failed = () => (this.hasBegun || isUnheard()) && this.breakOff();
    res.on('pipe', (source: Readable) => finished(source, { writable: false }, (error) => error && failed()));
    res.on('unpipe', (source: Readable) => {
      if (!isUnheard() || source.readableEnded || source.destroyed) return;
      // Only the name of its listener shows whether a pipe was to end the response, or was given `end: false`.
      const endsAnswer = source.listeners('end').every(({ name }) => name !== 'unpipe');
      const sink = new Writable({
        write: (chunk, _encoding, done) => done(this.#add(chunk) ? null : new Error('Too large.')),
      });
      source.pipe(sink.on('error', () => source.destroy()));
      if (endsAnswer) sink.on('finish', () => this.#finish());
    });
  }

  get hasBegun(): boolean {
    return this.#head !== undefined;
  }

  /** The handler has run, and the rest of its answer will never come. */
  breakOff(): void {
    this.#chunks = undefined;
    this.#finish();
  }

  /** Taken before the middlewares further out add theirs, such as a compressor's. */
  #noteHead(): { status: number; headers: OutgoingHttpHeaders } {
    this.#head ??= { status: this.#res.statusCode, headers: this.#res.getHeaders() };
    return this.#head;
  }

  #add(bytes: Buffer): boolean {
    this.#noteHead();
    this.#size += bytes.length;
    if (this.#size > this.#maxBytes) this.#chunks = undefined;
    return this.#chunks?.push(bytes) !== undefined;
  }

  #finish(): void {
    this.#onAnswer({ ...this.#noteHead(), body: this.#chunks && Buffer.concat(this.#chunks) });
  }
}

/** A response with no client, which starts with the status and headers that another has so far. */
export function detachedCopyOf(res: ServerResponse): ServerResponse {
  const copy = new ServerResponse({
    method: 'POST',
    httpVersionMajor: 1,
    httpVersionMinor: 1,
    headers: {},
  } as IncomingMessage);
  applyHead(copy, [res.statusCode, res.getHeaders()]);
  const end = (...args: unknown[]) => {
    process.nextTick(() => chunkOf(args).callback?.());
    return copy;
  };
  return Object.assign(copy, {
    end,
    writeHead: () => copy,
    destroy: () => copy,
    flushHeaders() {},
    writeEarlyHints() {},
  });
}
