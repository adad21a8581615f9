import { finished, Readable } from 'node:stream';
import { noop, startTimer } from '../../core/async.js';

/** Stops once more than `maxBytes` have come, or after `waitMs`, and leaves the rest on the stream. */
export function readUpTo(
  stream: Readable,
  maxBytes: number,
  waitMs = Infinity,
): Promise<{ bytes: Buffer; whole: boolean }> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = 0;
    const stop = (whole: boolean, error?: unknown) => {
      clearTimeout(timer);
      stopWatching();
      stream.off('readable', take);
      if (error) reject(error);
      else resolve({ bytes: Buffer.concat(chunks, size), whole });
    };
    const take = () => {
      // Looked at before it is taken: a stream whose last bytes have been read ends, and can take nothing back.
      while (stream.readableLength === 0 || size + stream.readableLength <= maxBytes) {
        const chunk: Buffer | null = stream.read();
        if (chunk === null) return;
        chunks.push(chunk);
        size += chunk.length;
      }
      stop(false);
    };
    const timer = startTimer(waitMs, () => stop(false));
    const stopWatching = finished(stream, (error) => stop(true, error));
    stream.on('readable', take);
  });
}

/** A stream of `chunks`, which are made from `source`. Unlike `Readable.from`, destroying it destroys that at once. */
export function relay(source: Readable, chunks: AsyncIterator<Buffer>, explain = (error: Error) => error): Readable {
  const stream = new Readable({
    read() {
      chunks.next().then(
        ({ done, value }) => stream.push(done ? null : value),
        (error) => stream.destroy(explain(error)),
      );
    },
    destroy(error, callback) {
      source.destroy();
      chunks.return?.().catch(noop);
      callback(error);
    },
  });
  return stream.on('error', noop);
}

/**
 * Passes a stream on and, if it ends whole within `maxBytes`, hands a copy of it to `onWhole` before it ends itself.
 */
export function tap(
  source: Readable,
  maxBytes: number,
  onWhole: (bytes: Buffer) => unknown,
  onTooLarge: () => unknown,
): Readable {
  async function* chunks(): AsyncGenerator<Buffer> {
    let copies: Buffer[] | undefined = [];
    let size = 0;
    for await (const chunk of source) {
      size += chunk.length;
      if (size > maxBytes && copies !== undefined) {
        copies = undefined;
        onTooLarge();
      }
      copies?.push(Buffer.from(chunk));
      yield chunk;
    }
    if (copies !== undefined) await onWhole(Buffer.concat(copies, size));
  }
  return relay(source, chunks());
}
