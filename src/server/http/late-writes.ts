import type { ServerResponse } from 'node:http';
import { noop } from '../../core/async.js';

const HEADER_METHODS = ['setHeader', 'setHeaders', 'appendHeader', 'removeHeader', 'writeHead', 'writeEarlyHints'];

/** Makes a response that we have ended ignore its handler. A late answer would throw, perhaps from a timer. */
export function ignoreLateWrites(res: ServerResponse): void {
  const methods = res as unknown as Record<string, ((...args: unknown[]) => unknown) | undefined>;
  for (const name of HEADER_METHODS) {
    const original = methods[name];
    // A middleware that wraps `end`, such as a session store's, may not have sent our head yet.
    methods[name] = (...args) => (res.headersSent ? res : original?.apply(res, args));
  }
  const swallow =
    (result: unknown) =>
    (...args: unknown[]) => {
      const callback = args.at(-1);
      if (typeof callback === 'function') process.nextTick(callback);
      return result;
    };
  methods.write = swallow(false);
  methods.end = swallow(res);

  // A late stream would wait for ever to write, with its file or its connection open.
  res.on('pipe', (source) => source.destroy?.());

  const { statusCode } = res;
  Object.defineProperty(res, 'statusCode', { get: () => statusCode, set: noop, configurable: true });
}
