import type { ServerResponse } from 'node:http';
import { noop } from '../../core/async.js';
import { chunkOf } from './write-arguments.js';

/**
 * Keeps the end of an answer from the client until something has been stored. `beforeEnd` is called when the app ends the
 * response, and gives what to wait for, if anything. Meanwhile the response looks finished to the app.
 */
export function holdEnd(res: ServerResponse, beforeEnd: () => Promise<unknown> | undefined): void {
  const { write, end } = res;
  /** With a declared length, the client has the whole answer with its last byte, and not with `end`. */
  const lastChunks: Buffer[] = [];
  let written = 0;
  let hasEnded = false;

  function heldWrite(...args: unknown[]): boolean {
    if (hasEnded) return false;
    // The head comes first, since it may bring the length, or a compressor that takes it away.
    if (!res.headersSent) res.writeHead(res.statusCode);
    const length = Number(res.getHeader('Content-Length'));
    if (Number.isNaN(length)) return Reflect.apply(write, res, args);
    const { bytes, callback } = chunkOf(args);
    written += bytes.length;
    if (written < length) return Reflect.apply(write, res, args);
    lastChunks.push(bytes);
    if (callback) process.nextTick(callback);
    return true;
  }

  function heldEnd(...args: unknown[]): ServerResponse {
    if (hasEnded) return res;
    const waiting = beforeEnd();
    const finish = () => {
      for (const chunk of lastChunks) Reflect.apply(write, res, [chunk]);
      return Reflect.apply(end, res, args);
    };
    if (waiting !== undefined && !res.headersSent) fixHead(res, chunkOf(args).bytes.length);
    hasEnded = true;
    if (waiting === undefined) return finish();
    Object.defineProperty(res, 'writableEnded', { value: true, configurable: true });
    const allowDestroy = deferDestroy(res);
    waiting
      .then(finish)
      .catch((error) => res.destroy(error))
      .finally(allowDestroy);
    return res;
  }

  res.write = heldWrite;
  res.end = heldEnd;
}

/** Does what `end` would, so that nothing can change the status or the headers during the wait. */
function fixHead(res: ServerResponse, length: number): void {
  const isFramed = ['Content-Length', 'Transfer-Encoding', 'Trailer'].some((name) => res.hasHeader(name));
  if (!isFramed && res.statusCode !== 204 && res.statusCode !== 304) res.setHeader('Content-Length', length);
  res.writeHead(res.statusCode);
}

/** Express destroys the connection when an error follows an answer. That must wait until the answer has been written. */
function deferDestroy({ socket, req }: ServerResponse): () => void {
  if (!socket || req?.httpVersionMajor !== 1) return noop;
  const { destroy } = socket;
  let isWanted = false;
  socket.destroy = (error) => {
    if (error !== undefined || socket.writableEnded) return destroy.call(socket, error);
    isWanted = true;
    return socket;
  };
  return () => {
    socket.destroy = destroy;
    if (isWanted) socket.destroy();
  };
}
